# The token that `sketchvault login` keeps, renewed when it runs out.

sign_in_file <- function() {
  base <- Sys.getenv("XDG_CONFIG_HOME")
  if (!nzchar(base)) base <- file.path(Sys.getenv("USERPROFILE", Sys.getenv("HOME")), ".config")
  file.path(base, "sketchvault", "sign-ins.json")
}

signed_in_token <- function(url) {
  file <- sign_in_file()
  kept <- if (file.exists(file)) tryCatch(jsonlite::read_json(file), error = function(error) NULL)
  entry <- kept[[url]]
  if (is.null(entry$access_token)) {
    message <- "Give your key's token, set SKETCHVAULT_TOKEN, or sign in with `sketchvault login`."
    stop(new_error(message, "unauthenticated", 401L))
  }
  if ((entry$expires_at %||% Inf) < as.numeric(Sys.time()) + 30 && !is.null(entry$refresh_token)) {
    kept[[url]] <- entry <- renewed(entry)
    write_privately(kept, file)
  }
  entry$access_token
}

renewed <- function(entry) {
  request <- httr2::req_body_form(
    new_request(entry$token_endpoint, timeout = 30),
    grant_type = "refresh_token", refresh_token = entry$refresh_token, client_id = entry$client_id
  )
  answer <- tryCatch(body_of(httr2::req_perform(request)), error = function(error) NULL)
  if (!is.list(answer) || is.null(answer$access_token)) {
    message <- "Your sign-in has run out, and the provider did not renew it. Run `sketchvault login`."
    stop(new_error(message, "unauthenticated", 401L))
  }
  entry$access_token <- answer$access_token
  entry$refresh_token <- answer$refresh_token %||% entry$refresh_token
  entry$expires_at <- as.numeric(Sys.time()) + as.numeric(answer$expires_in %||% 300)
  entry
}

write_privately <- function(document, file) {
  usual <- Sys.umask("077")
  on.exit(Sys.umask(usual))
  draft <- tempfile(tmpdir = dirname(file))
  jsonlite::write_json(document, draft, auto_unbox = TRUE, null = "null", digits = NA)
  file.rename(draft, file)
}
