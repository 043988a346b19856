# Writes references.json from lmerTest, emmeans, multcomp, pbkrtest and lme4. Run it in this folder.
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

oats <- lmer(yield ~ Variety + factor(nitro) + (1 | Block/Variety), nlme::Oats, control = tight)
logged <- lmer(log(yield) ~ Variety * factor(nitro) + (1 | Block/Variety), nlme::Oats, control = tight)
teeth <- lmer(distance ~ age * Sex + (age | Subject), nlme::Orthodont, control = tight)
logs <- lmer(log10(angle) ~ recipe * heat + x + (1 | batch), d, control = tight)
bent <- fit("recipe * poly(x, 2)", d)
whole <- function(grid, ...) {
  table <- as.data.frame(summary(grid, infer = TRUE, ...))
  at <- match("SE", names(table))
  columns(table, c(names(table)[at - 1], "SE", "df", "p.value", names(table)[at + 2:3]))
}
# The joint law by Genz and Bretz's rule, at 1e-5 where emmeans asks for 1e-3. Columns: estimate, se, p.
jointly <- function(grid, df) {
  set.seed(1)
  model <- multcomp::parm(predict(grid), vcov(grid), df)
  rule <- mvtnorm::GenzBretz(maxpts = 1e6, abseps = 1e-5)
  test <- summary(multcomp::glht(model), test = multcomp::adjusted(algorithm = rule))$test
  unname(cbind(test$coefficients, test$sigma, as.numeric(test$pvalues)))
}
normal <- emmeans(fits$slopes, "heat", by = "recipe", lmer.df = "asymptotic")
nitro <- emmeans(oats, "nitro")
own <- list(ends = c(1, 0, -1), middle = c(-0.5, 1, -0.5))
set.seed(1)
contrasts <- list(
  oats_control = whole(contrast(nitro, "trt.vs.ctrl"), adjust = "mvt"),
  oats_poly = whole(contrast(nitro, "poly")),
  oats_own = whole(contrast(emmeans(oats, "Variety"), own)),
  oats_products = whole(contrast(emmeans(logged, c("nitro", "Variety")), interaction = c("poly", "consec"))),
  oats_means = whole(emmeans(logged, "Variety"), type = "response"),
  oats_ratios = whole(pairs(emmeans(logged, "nitro")), type = "response"),
  oats_joint = jointly(contrast(nitro, "consec"), 51),
  oats_across = jointly(contrast(emmeans(logged, "nitro", by = "Variety"), "trt.vs.ctrl"), 45),
  teeth_trends = whole(emtrends(teeth, "Sex", "age")),
  teeth_slopes = whole(pairs(emtrends(teeth, "Sex", "age"))),
  teeth_observed = whole(emmeans(teeth, "age", at = list(age = c(8, 14)), weights = "proportional")),
  cake_control = whole(contrast(emmeans(fits$slopes, "recipe"), "trt.vs.ctrl", ref = 2), adjust = "mvt"),
  cake_poly = whole(contrast(emmeans(fits$slopes, "heat", by = "recipe"), "poly")),
  cake_own = whole(contrast(emmeans(fits$curved, "recipe"), own), adjust = "bonferroni"),
  cake_products = whole(contrast(emmeans(fits$slopes, c("heat", "recipe")), interaction = "pairwise")),
  cake_holm = whole(pairs(emmeans(fits$slopes, "heat", by = "recipe")), by = NULL, adjust = "holm"),
  cake_across = jointly(pairs(normal), 0),
  cake_trends = whole(emtrends(fits$weighted, "recipe", "x", lmer.df = "asymptotic")),
  cake_curve = whole(emtrends(bent, "recipe", "x", at = list(x = 3), delta.var = 1e-7)),
  cake_observed = whole(emmeans(fits$three, "heat", weights = "proportional")),
  cake_weighted = whole(emmeans(fits$weighted, "recipe", weights = "proportional", lmer.df = "asymptotic")),
  cake_means = whole(emmeans(logs, "recipe"), type = "response"),
  cake_ratios = whole(pairs(emmeans(logs, "recipe")), type = "response"))
out <- list(
  contrasts = contrasts,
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
