# Rscript session.R FOLDER: the session of session.py. lme4 has no intervals for its predictions.
folder <- commandArgs(TRUE)[1]
for (package in c("lmerTest", "pbkrtest", "emmeans")) {
  if (!requireNamespace(package, quietly = TRUE)) {
    cat(sprintf('{"skipped": "R has no package %s"}\n', package))
    quit()
  }
}
models <- read.csv(file.path(folder, "models.csv"))
total <- 0
for (i in seq_len(nrow(models))) {
  data <- read.csv(file.path(folder, paste0(models$name[i], ".csv")), stringsAsFactors = TRUE)
  fit <- lmerTest::lmer(as.formula(models$formula[i]), data)
  print(summary(fit, ddf = "Kenward-Roger"))
  print(anova(fit, ddf = "Kenward-Roger"))
  print(pairs(emmeans::emmeans(fit, models$factor[i], lmer.df = "kenward-roger")))
  print(as.data.frame(lme4::ranef(fit, condVar = TRUE)))
  print(predict(fit))
  total <- total + logLik(fit)
}
cat(sprintf('{"loglik": %.8f}\n', total))
