# Writes references.json from lmerTest, emmeans, pbkrtest and lme4. Run it in this folder.
suppressMessages({library(lmerTest); library(emmeans); library(pbkrtest)})
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))

# The same as the fixture `cake`: unbalanced, with a made-up covariate, weights and a second factor.
i <- seq_len(nrow(cake)) - 1
d <- transform(cake, heat = cut(temp, c(0, 190, 210, 300), c("a", "b", "c")), x = (i * 37) %% 17 / 4,
               w = 1 + i %% 4, odd = as.integer(as.character(replicate)) %% 2 == 1,
               batch = paste(recipe, replicate))[(i * i + i %/% 5) %% 7 > 1, ]
gap <- subset(d, !(recipe == "B" & heat == "a"))

cases <- list(
  slopes = list("recipe * heat + x + recipe:x", d), empty = list("recipe * heat + x", gap),
  nested = list("recipe / heat + x", gap), three = list("recipe * heat * odd", d),
  origin = list("0 + recipe + x", d), single = list("heat", d),
  curved = list("recipe * poly(x, 2) + offset(log(temp))", d))
fit <- function(fixed, data, ...) {
  do.call(lmer, list(as.formula(paste("angle ~", fixed, "+ (1 | batch)")), data, control = tight, ...))
}
fits <- lapply(cases, function(case) fit(case[[1]], case[[2]]))
fits$weighted <- fit(cases$slopes[[1]], d, weights = d$w)

columns <- function(table, names) unname(as.matrix(as.data.frame(table)[names]))
tests <- function(m, ddf) lapply(1:3, function(type) {
  columns(anova(m, type = type, ddf = ddf), c("F value", "NumDF", "DenDF"))
})
means <- function(grid) columns(summary(grid), c("emmean", "SE", "df"))
differences <- function(grid, adjust) {
  table <- summary(pairs(grid, adjust = adjust), infer = TRUE)
  columns(table, c("estimate", "SE", "df", "p.value", "lower.CL", "upper.CL"))
}
smaller <- fit("recipe + heat + x", d)
ml <- lme4::lmer(Reaction ~ Days + (Days | Subject), sleepstudy, REML = FALSE, control = tight)
null <- lme4::lmer(Reaction ~ Days + (1 | Subject), sleepstudy, REML = FALSE, control = tight)
at <- list(x = c(1, 3), heat = c("a", "c"))
out <- list(
  satterthwaite = lapply(fits, tests, "Satterthwaite"),
  `kenward-roger` = lapply(fits[c("slopes", "empty")], tests, "Kenward-Roger"),
  means = list(
    recipe = means(emmeans(fits$slopes, "recipe")), by = means(emmeans(fits$slopes, "heat", by = "recipe")),
    at = means(emmeans(fits$slopes, "recipe", by = "x", at = at)),
    empty = means(emmeans(fits$empty, "recipe")), nested = means(emmeans(fits$nested, "recipe")),
    three = means(emmeans(fits$three, "heat")), curved = means(emmeans(fits$curved, "recipe"))),
  pairwise = list(
    tukey = differences(emmeans(fits$slopes, c("heat", "recipe")), "tukey"),
    holm = differences(emmeans(fits$slopes, "heat", by = "recipe"), "holm"),
    none = differences(emmeans(fits$slopes, "heat"), "none")),
  KRmodcomp = columns(KRmodcomp(fits$slopes, smaller)$test["Ftest", ], c("stat", "ndf", "ddf", "p.value")),
  ratio = columns(anova(null, ml), c("npar", "AIC", "BIC", "Chisq", "Pr(>Chisq)")),
  confint = unname(confint(profile(ml, which = "theta_", delta = 0.1))))
text <- jsonlite::toJSON(out, digits = I(8), na = "null")
writeLines(gsub(',"', ',\n"', text), "references.json")
