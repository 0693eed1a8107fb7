# A connection: a server's address, and a way to get the token.

sv_connect <- function(url = Sys.getenv("SKETCHVAULT_URL"), token = Sys.getenv("SKETCHVAULT_TOKEN"),
                       retry_seconds = 30, timeout = 120, progress = interactive()) {
  if (!is_text(url) || !grepl("^https?://[^/@?#[:space:]]+(/[^?#[:space:]]*)?$", url)) {
    refuse_input("Give the server's URL, or set SKETCHVAULT_URL. It looks like https://vault.example.org.")
  }
  url <- sub("(/v1)?/*$", "", url)
  vault <- structure(
    list(
      url = url, secret = token_source(url, token), retry_seconds = retry_seconds, timeout = timeout,
      progress = progress
    ),
    class = "sv_vault"
  )
  vault$identity <- send(vault, "GET", "me")
  vault
}

print.sv_vault <- function(x, ...) {
  cat(sprintf("<Sketchvault at %s, as the %s %s>\n", x$url, x$identity$role, x$identity$name))
  invisible(x)
}

is_text <- function(value) is.character(value) && length(value) == 1 && !is.na(value)

# A function, so that print(), str() and dput() have nothing to show.
token_source <- function(url, token) {
  if (is.null(token) || identical(token, "")) {
    return(function() signed_in_token(url))
  }
  token <- if (is_text(token)) trimws(token)
  if (is.null(token) || !grepl("^[\\x21-\\x7e]+$", token, perl = TRUE)) {
    stop(new_error("That is not a token. Copy it again, whole.", "unauthenticated", 401L))
  }
  function() token
}
