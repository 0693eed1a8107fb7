\name{sv_sketch}
\alias{sv_sketch}
\alias{sv_summarise}
\title{A sketch, or descriptive figures from one}
\description{
  \code{sv_sketch} fetches a sketch and checks its digest. \code{sv_summarise} gives approximate counts, means,
  standard deviations, shares and correlations, each with its error. Each costs what one sketch does.
}
\usage{
sv_sketch(vault, dataset, formula = NULL, columns = NULL, subset = NULL,
  weights = NULL, absorb = NULL, ...)
sv_summarise(vault, dataset, columns, by = NULL, subset = NULL, weights = NULL, ...)
}
\arguments{
  \item{vault, dataset, formula, subset, weights, absorb, \dots}{As for \code{\link{sv_fit}}.}
  \item{columns}{Terms with no model, such as \code{~lwage + educ + factor(qob)}, or as text.}
  \item{by}{A column, each level of which gets the same figures.}
}
\value{
  A data frame. A sketch's rows are mixtures, not people, so its \code{Intercept} is a column like any other:
  fit with \code{0 + Intercept}. Its record is the attribute \code{sketch}. A private sketch also has the
  attribute \code{noise}, and \code{lm} on it is biased: use \code{\link{sv_refit}}.

  A summary has a row for each figure. \code{other} is a share's level, or a correlation's second term.
}
\examples{
\dontrun{
sketch <- sv_sketch(sv_connect(), "ak", lwage ~ educ)
lm(lwage ~ 0 + Intercept + educ, sketch)
}
}
