#!/usr/bin/env python3
"""Lends books to readers. Usage: loans.py PORT STORE_PORT CATALOG_PORT"""

import sys
import uuid

from web import Json, Refusal, Reply, field, log, request, serve

PORT, STORE, CATALOG = (int(argument) for argument in sys.argv[1:4])
BOOKS_PER_READER = 2


def open_loans(key: str, value: str) -> list[Json]:
    return [loan for loan in request(STORE, "GET", "/loans")[1].values() if loan[key] == value]


def borrow(body: Json) -> Reply:
    reader, book_id = field(body, "reader"), field(body, "book")
    status, book = request(CATALOG, "GET", f"/books/{book_id}")
    if status != 200:
        raise Refusal(status, book["error"])
    if len(open_loans("book", book_id)) >= book["copies"]:
        raise Refusal(409, f"every copy of {book_id} is out")
    if len(open_loans("reader", reader)) >= BOOKS_PER_READER:
        raise Refusal(403, f"{reader} has {BOOKS_PER_READER} books already")
    loan = {"id": uuid.uuid4().hex[:8], "reader": reader, "book": book_id}
    request(STORE, "PUT", f"/loans/{loan['id']}", loan)
    log(f"lent {book_id} to {reader}")
    return 201, loan


def give_back(_: Json, loan_id: str) -> Reply:
    if request(STORE, "DELETE", f"/loans/{loan_id}")[0] != 200:
        raise Refusal(404, f"no loan {loan_id}")
    log(f"closed {loan_id}")
    return 200, {}


def held_by(_: Json, reader: str) -> Reply:
    return 200, {"books": sorted(loan["book"] for loan in open_loans("reader", reader))}


serve("loans", PORT, [("POST", "/loans", borrow), ("DELETE", r"/loans/(\w+)", give_back), ("GET", r"/readers/(\w+)", held_by)])
