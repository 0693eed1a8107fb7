"""The server process: the API and the console in one application, run by uvicorn."""
