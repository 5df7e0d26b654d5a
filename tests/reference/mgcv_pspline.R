# Writes mgcv_pspline.csv: run from this folder with Rscript.
library(mgcv)
d <- read.csv("concurrent_input.csv")
grid <- seq(0, 1, 0.1)
basis <- function(t) splines::splineDesign((-3:10) / 7, t, 4)
fine <- (seq_len(70000) - 0.5) / 70000
penalties <- list(
  difference_2 = crossprod(diff(diag(10), differences = 2)),
  difference_3 = crossprod(diff(diag(10), differences = 3)),
  osullivan_2 = crossprod(splines::splineDesign((-3:10) / 7, fine, 4, derivs = 2)) / 70000
)
parts <- list(y = d$y, a = basis(d$t), b = basis(d$t) * d$x1, c = basis(d$t) * d$x3)
run <- function(name, smoothing) {
  weights <- if (smoothing == "fixed") c(2, 0.05, 30) else c(-1, -1, -1)
  each <- lapply(c(a = 1, b = 2, c = 3), function(k) list(penalties[[name]], sp = weights[k]))
  fit <- gam(y ~ a + b + c - 1, data = parts, paraPen = each, method = if (smoothing == "reml") "REML" else "GCV.Cp")
  data.frame(
    penalty = name, smoothing = smoothing, term = rep(c("Intercept", "x1", "x3"), each = 11), time = grid,
    estimate = c(basis(grid) %*% matrix(coef(fit), 10)), edf = rep(colSums(matrix(fit$edf, 10)), each = 11)
  )
}
cases <- c(lapply(names(penalties), run, "fixed"), lapply(c("reml", "gcv"), run, name = "difference_2"))
write.csv(do.call(rbind, cases), "mgcv_pspline.csv", row.names = FALSE)
