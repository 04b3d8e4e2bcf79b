# Prints the figures that test_against_r.py records. Run it with: Rscript reference.R
suppressMessages({library(mice); library(metafor); library(survival)})
show <- function(name, values) cat(name, "= [", paste(signif(values, 8), collapse = ", "), "]\n")

# The data and its five imputations are closed forms, so that both languages make the same numbers.
i <- 1:60
imputation <- function(k) {
  x <- sin(i) + ifelse(i %% 4 == 0, 0.6 * cos(i * k), 0)
  arm <- c("a", "b", "c")[i %% 3 + 1]
  signal <- sin(i) * (1 + (arm == "b")) + 1.5 * cos(2.3 * i)
  data.frame(x, arm, z = 2 + cos(0.7 * i), y = signal, event = as.numeric(signal > -0.5),
             count = floor(exp(signal / 2) + 0.5), time = ceiling(10 * exp(-sin(i) / 2 + sin(5.1 * i))))
}
models <- list(
  gaussian = function(d) lm(y ~ x * arm + log(z) + I(x^2), d),
  binomial = function(d) glm(event ~ x + relevel(factor(arm), "c"), binomial, d, epsilon = 1e-13),
  poisson = function(d) glm(count ~ arm + x:arm + offset(log(z)) - 1, poisson, d, epsilon = 1e-13),
  cox = function(d) coxph(Surv(time, event) ~ x + arm, d)
)
for (family in names(models)) {
  pooled <- pool(lapply(lapply(1:5, imputation), models[[family]]))
  table <- summary(pooled, conf.int = TRUE)
  figures <- cbind(table[c("estimate", "std.error", "2.5 %", "97.5 %", "p.value")], pooled$pooled[c("fmi", "df")])
  for (row in unique(c(which(table$term == "x"), nrow(table)))) show(paste(family, table$term[row]), unlist(figures[row, ]))
}

# Five sites with two correlated coefficients. The last site lacks the second.
a <- c(0.10, 0.45, 0.80, 0.20, 0.95); b <- c(-1.0, -0.2, -1.9, -0.7)
sa <- c(0.10, 0.20, 0.15, 0.30, 0.12); sb <- c(0.30, 0.25, 0.40, 0.20)
blocks <- c(lapply(1:4, function(k) outer(c(sa[k], sb[k]), c(sa[k], sb[k])) * matrix(c(1, .6, .6, 1), 2)), list(matrix(sa[5]^2)))
d <- data.frame(y = c(rbind(a[1:4], b), a[5]), term = c(rep(c("a", "b"), 4), "a"), site = c(rep(1:4, each = 2), 5))
common <- rma.mv(y, bldiag(blocks), mods = ~ term - 1, data = d)
random <- rma.mv(y, bldiag(blocks), mods = ~ term - 1, random = ~ term | site, struct = "DIAG", data = d)
show("common", c(common$beta, common$se)); show("random", c(random$beta, sqrt(random$tau2)))
one <- rma(a, sei = sa, test = "adhoc", control = list(threshold = 1e-10))
show("one term", c(one$beta, one$se, one$ci.lb, one$ci.ub, one$pval, sqrt(one$tau2), one$QE, one$QEp, rma(a, sei = sa, method = "EE")$I2))
alike <- rma(c(0.50, 0.52, 0.49), sei = sa[1:3], test = "adhoc")
show("alike", c(alike$beta, alike$se, alike$ci.lb, alike$ci.ub))
cat("mice", format(packageVersion("mice")), "metafor", format(packageVersion("metafor")), "\n")
