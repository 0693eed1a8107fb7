# Errors and warnings. None holds a call or a request, since either could show the token.

status_classes <- c(
  "401" = "unauthenticated", "403" = "refused", "404" = "not_found", "409" = "conflict", "413" = "too_large",
  "422" = "invalid_input", "429" = "too_fast", "503" = "unavailable"
)

new_error <- function(message, code, status = NA_integer_, details = list()) {
  kinds <- unique(c(code, stats::na.omit(unname(status_classes[as.character(status)])), "error"))
  structure(
    list(message = message, call = NULL, code = code, status = status, details = details),
    class = c(paste0("sketchvault_", kinds), "error", "condition")
  )
}

refuse_input <- function(...) stop(new_error(paste0(...), "invalid_input", 422L))

problem_error <- function(problem) {
  details <- problem[setdiff(names(problem), c("type", "title", "status", "code", "detail"))]
  new_error(problem$detail, problem$code, problem$status, details)
}

# For what a proxy, or some other service, has answered.
foreign_error <- function(status) {
  if (status %in% 502:504) {
    return(new_error(sprintf("A proxy answered %d: it cannot reach the server.", status), "unreachable", 503L))
  }
  message <- sprintf("The answer had status %d, and is not one of Sketchvault's. Check the URL.", status)
  new_error(message, "unexpected_answer", if (status %in% c(413L, 429L)) status else NA_integer_)
}

raise_warnings <- function(answer) {
  for (text in answer$warnings) warning(warningCondition(text, class = "sketchvault_warning"))
}

`%||%` <- function(value, otherwise) if (is.null(value)) otherwise else value
