#!/usr/bin/env python3
"""Knows which books the library owns. Usage: catalog.py PORT STORE_PORT"""

import sys

from web import Json, Refusal, Reply, field, log, request, serve

PORT, STORE = int(sys.argv[1]), int(sys.argv[2])


def add(body: Json) -> Reply:
    book = {"id": field(body, "id"), "title": field(body, "title"), "copies": int(field(body, "copies"))}
    if request(STORE, "GET", f"/books/{book['id']}")[0] == 200:
        raise Refusal(409, f"{book['id']} is in the catalog already")
    request(STORE, "PUT", f"/books/{book['id']}", book)
    log(f"added {book['id']}")
    return 201, book


def look_up(_: Json, book_id: str) -> Reply:
    status, book = request(STORE, "GET", f"/books/{book_id}")
    if status != 200:
        raise Refusal(404, f"no book {book_id}")
    return 200, book


def search(_: Json, word: str) -> Reply:
    books = request(STORE, "GET", "/books")[1].values()
    return 200, {"found": [book["id"] for book in books if word.lower() in book["title"].lower()]}


serve("catalog", PORT, [("POST", "/books", add), ("GET", r"/books/([\w-]+)", look_up), ("GET", r"/search/(\w+)", search)])
