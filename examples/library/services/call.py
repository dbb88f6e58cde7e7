#!/usr/bin/env python3
"""Makes one request, and prints the status and body on one line. Usage: call.py PORT METHOD PATH [NAME=VALUE]..."""

import json
import sys

from web import request

port, method, path, *fields = sys.argv[1:]
status, body = request(int(port), method, path, dict(field.split("=", 1) for field in fields))
print(status, json.dumps(body, ensure_ascii=False))
