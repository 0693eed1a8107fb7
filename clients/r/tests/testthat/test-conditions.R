test_that("refusals are classed, with the server's code and words", {
  vault <- served()
  refusal <- expect_error(sv_fit(vault, "survey", lwage ~ educ, subset = distance > 200), class = "sketchvault_refused")
  expect_s3_class(refusal, "sketchvault_disclosure_risk")
  expect_identical(refusal$details$max_size, 0L)
  expect_error(sv_fit(vault, "survey", lwage ~ eduk), "Did you mean 'educ'", class = "sketchvault_unknown_column")
  expect_error(sv_columns(vault, ".."), class = "sketchvault_invalid_input")
  expect_warning(sv_fit(vault, "survey", age ~ distance^2), "changes nothing", class = "sketchvault_warning")
})

test_that("the token never shows", {
  vault <- served()
  token <- Sys.getenv("SKETCHVAULT_TOKEN")
  wrong <- expect_error(sv_connect(token = paste0(token, "x")), class = "sketchvault_unauthenticated")
  shown <- capture.output(print(vault), str(vault), dput(vault), print(unclass(vault)), str(wrong), print(wrong))
  expect_match(shown[1], "as the analyst ana")
  expect_false(any(grepl(token, shown, fixed = TRUE)))
})

test_that("a busy or absent server is tried again, and a slow job shows a bar", {
  served()
  flaky <- sv_connect(python_answer("flaky_url"), progress = TRUE)
  bar <- capture.output(expect_error(sv_fit(flaky, "d", y ~ x), class = "sketchvault_job_cancelled"), type = "message")
  expect_match(paste(bar, collapse = ""), "50%")
  expect_error(sv_connect(python_answer("closed_url"), retry_seconds = 0.3), class = "sketchvault_unreachable")
})

test_that("a kept sign-in is found, and renewed once it has run out", {
  url <- served()$url
  folder <- tempfile()
  file <- file.path(folder, "sketchvault", "sign-ins.json")
  dir.create(dirname(file), recursive = TRUE)
  entry <- list(
    access_token = "old", expires_at = 0, refresh_token = "first", client_id = "cli",
    token_endpoint = paste0(python_answer("flaky_url"), "/token")
  )
  with_variables(c(XDG_CONFIG_HOME = folder, SKETCHVAULT_TOKEN = ""), {
    expect_error(sv_connect(), "sketchvault login", class = "sketchvault_unauthenticated")
    jsonlite::write_json(setNames(list(entry), url), file, auto_unbox = TRUE)
    expect_identical(sv_connect()$identity$name, "ana")
  })
  expect_identical(jsonlite::read_json(file)[[url]]$refresh_token, "second")
  expect_identical(format(file.mode(file)), "600")
})

test_that("arguments become the server's text, and only .() is evaluated", {
  text <- function(subset) expression_text(substitute(subset), parent.frame(), "subset")
  age <- 99
  name <- "it's"
  stored <- ~ age > 1
  expect_identical(text(age > 0.1 & town == .(name)), "age > 0.1 & town == \"it's\"")
  expect_identical(c(text(~ age > 1), text("age > 1"), text(stored), text(paste("age >", 1))), rep("age > 1", 4))
  expect_identical(formula_text(y ~ `a b` | g | e ~ z), "y ~ `a b` | g | e ~ z")
  expect_identical(column_text(quote(~`a b`), environment(), "cluster"), "a b")
  expect_identical(terms_text(quote(~ a + I(a + b)), environment(), "absorb"), list("a", "I(a + b)"))
})
