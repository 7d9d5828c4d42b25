# Rscript peers.R WORK TABLE.csv prints the first time, the median later time, and the answer.

arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[2])

need <- function(name) {
  if (!suppressMessages(suppressWarnings(require(name, character.only = TRUE)))) {
    cat(name)
    quit(status = 3)
  }
}

intervals <- cbind(left, right) ~ x1 + x2 + x3 + x4 + x5

works <- list(
  # Six basis functions of log time, as in jaxsurv's Spline(df=6).
  tram = function() {
    need("tram")
    need("survival")
    table$y <- Surv(ifelse(table$left > 0, table$left, NA),
                    ifelse(is.finite(table$right), table$right, NA), type = "interval2")
    function() {
      fit <- Coxph(y ~ x1 + x2 + x3 + x4 + x5, data = table, order = 5, log_first = TRUE)
      vcov(fit)
      coef(fit)
    }
  },
  glmer = function() {
    need("lme4")
    model <- event ~ x + log(time) + (1 | id)
    function() fixef(glmer(model, table, binomial("cloglog"), nAGQ = 100))["x"]
  },
  ic_sp = function() {
    need("icenReg")
    function() coef(ic_sp(intervals, data = table, model = "ph", bs_samples = 0))
  },
  ic_sp_bootstrap = function() {
    need("icenReg")
    need("doParallel")
    registerDoParallel(cores = parallel::detectCores())
    function() coef(ic_sp(intervals, data = table, model = "ph", bs_samples = 100, useMCores = TRUE))
  },
  # A spline as large as jaxsurv's, but with no penalty and no standard errors.
  ic_sp_replicates = function() {
    need("icenReg")
    need("splines")
    samples <- split(table, table$sample)
    one <- function(rows) coef(ic_sp(cbind(left, right) ~ z1 + z2 + bs(w, knots = 2:9), rows))[1:2]
    structure(function() lapply(samples, one)[[1]], items = length(samples))
  },
  ic_np = function() {
    need("icenReg")
    ends <- cbind(table$left, table$right)
    structure(function() ic_np(ends), answer = function(fit) 1 - getFitEsts(fit, q = c(0.5, 1, 1.5)))
  },
  # Cubic regression splines are mgcv's fastest basis; the baseline is not penalised, as in jaxsurv.
  mgcv = function() {
    need("mgcv")
    model <- event ~ x1 + x2 + s(log(time), bs = "cr", k = 6, fx = TRUE) + s(w, bs = "cr", k = 10)
    function() coef(gam(model, binomial("cloglog"), table, method = "REML"))[c("x1", "x2")]
  }
)

run <- works[[arguments[1]]]()
timed <- function() {
  began <- Sys.time()
  result <<- run()
  as.numeric(Sys.time() - began, units = "secs")
}
first <- timed()
later <- timed()
while (sum(later) < 4 || (length(later) < 3 && sum(later) < 20)) later <- c(later, timed())
answer <- if (is.null(attr(run, "answer"))) result else attr(run, "answer")(result)
items <- if (is.null(attr(run, "items"))) 1 else attr(run, "items")
cat("\n", format(c(first, median(later) / items, answer), digits = 12), "\n")
