#!/usr/bin/env python3
"""`healthcheck PORT PATH` succeeds if this container answers there with 200."""

import sys
from http.client import HTTPConnection  # urllib would use any proxy that the environment names

connection = HTTPConnection("127.0.0.1", int(sys.argv[1]))
connection.request("GET", sys.argv[2])
sys.exit(connection.getresponse().status != 200)
