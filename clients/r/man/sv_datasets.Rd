\name{sv_datasets}
\alias{sv_datasets}
\alias{sv_columns}
\alias{sv_budget}
\title{Datasets, their columns and their budgets}
\description{What the custodian has published to you. None of these costs anything.}
\usage{
sv_datasets(vault)
sv_columns(vault, dataset, version = NULL)
sv_budget(vault, dataset)
}
\arguments{
  \item{vault}{From \code{\link{sv_connect}}.}
  \item{dataset}{A dataset's name.}
  \item{version}{Its version; by default the latest.}
}
\value{
  A data frame. In that of \code{sv_columns}, \code{levels} and \code{bounds} are lists, and \code{dp} says
  whether a private request may use the column. That of \code{sv_budget} has a row for each of exposure,
  epsilon and delta that the dataset has; \code{available} is what you may still spend. Under tight accounting
  epsilons do not add, and a row \code{share} tells how much of the privacy budget is gone.
}
\examples{
\dontrun{
sv_columns(sv_connect(), "ak")
}
}
