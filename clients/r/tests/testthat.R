library(testthat)
library(sketchvault)

test_check("sketchvault", stop_on_warning = TRUE)
