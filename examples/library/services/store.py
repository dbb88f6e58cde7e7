#!/usr/bin/env python3
"""Keeps JSON records in a folder, one file each. Usage: store.py PORT FOLDER"""

import json
import sys
from pathlib import Path

from web import Json, Refusal, Reply, log, serve

PORT, FOLDER = int(sys.argv[1]), Path(sys.argv[2])


def existing(table: str, key: str) -> Path:
    path = FOLDER / table / f"{key}.json"
    if not path.exists():
        raise Refusal(404, f"no {key} in {table}")
    return path


def put(body: Json, table: str, key: str) -> Reply:
    (FOLDER / table).mkdir(parents=True, exist_ok=True)
    (FOLDER / table / f"{key}.json").write_text(json.dumps(body))
    log(f"wrote {table}/{key}")
    return 200, body


def get(_: Json, table: str, key: str) -> Reply:
    return 200, json.loads(existing(table, key).read_text())


def delete(_: Json, table: str, key: str) -> Reply:
    existing(table, key).unlink()
    log(f"deleted {table}/{key}")
    return 200, {}


def scan(_: Json, table: str) -> Reply:
    return 200, {path.stem: json.loads(path.read_text()) for path in sorted((FOLDER / table).glob("*.json"))}


RECORD = r"/(\w+)/([\w-]+)"
serve("store", PORT, [("PUT", RECORD, put), ("GET", RECORD, get), ("DELETE", RECORD, delete), ("GET", r"/(\w+)", scan)])
