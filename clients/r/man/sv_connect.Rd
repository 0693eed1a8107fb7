\name{sv_connect}
\alias{sv_connect}
\alias{print.sv_vault}
\alias{sketchvault}
\title{Connect to a Sketchvault server}
\description{Checks the address and the token, and returns what the other functions take first.}
\usage{
sv_connect(url = Sys.getenv("SKETCHVAULT_URL"),
  token = Sys.getenv("SKETCHVAULT_TOKEN"),
  retry_seconds = 30, timeout = 120, progress = interactive())
}
\arguments{
  \item{url}{The server's address.}
  \item{token}{Your key's token. If it is empty, the sign-in that \code{sketchvault login} keeps is used.}
  \item{retry_seconds}{How long to keep trying while the server is busy or away. A request that is sent
    twice is charged once.}
  \item{timeout}{Seconds of silence after which one attempt is given up.}
  \item{progress}{Whether a request that takes over a second shows a bar. Interrupting it cancels the request.}
}
\value{A connection. It never prints the token, but \code{saveRDS} would store it.}
\section{Conditions}{
  The server's warnings are R warnings of class \code{sketchvault_warning}. An error has the class
  \code{sketchvault_error}, and one named for the server's code, such as
  \code{sketchvault_budget_exhausted}. Every refusal by the policy is also a \code{sketchvault_refused}.
  Its members are \code{message}, \code{code}, \code{status} and \code{details}, which may hold \code{max_size}.
}
\section{Certificates}{
  If your institution has its own certificate authority, set \env{SSL_CERT_FILE} to its certificate.
}
\examples{
\dontrun{
vault <- sv_connect("https://vault.example.org")
tryCatch(sv_fit(vault, "ak", lwage ~ educ, size = 1e6),
  sketchvault_refused = function(refusal) refusal$details$max_size)
}
}
