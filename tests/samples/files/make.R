# Writes the made-up files in this folder. It needs R with the package haven.
days <- rep(c(0, 91, 182), 2)
visits <- data.frame(
  id = rep(1:2, each = 3), day = as.Date("2024-01-15") + days, x = c(3.5, 4, NA, 2, 2, 1),
  drug = factor(rep(c("none", "dosé"), 3)), y = c(1L, 1L, 0L, 1L, NA, 1L), died = 1:6 == 6,
  at = as.POSIXct("2024-01-15 08:00", tz = "UTC") + 86400 * days,
  grade = ordered(c("low", "mid", "high", "low", "low", "mid"), c("low", "mid", "high"))
)
saveRDS(visits, "visits.rds")
sites <- data.frame(site = 1:2)
note <- "made up"
save(visits, sites, note, file = "visits.RData", compress = "xz")

plain <- transform(visits[1:7], drug = as.character(drug), died = as.integer(died))
haven::write_sas(plain, "visits.sas7bdat")

labelled <- tibble::as_tibble(visits)
labelled$drug <- haven::labelled(rep(c(0, 1), 3), c(none = 0, "dosé" = 1))
labelled$x <- haven::labelled_spss(c(3.5, 4, 99, 2, 2, 1), na_values = 99)
labelled$at <- as.difftime(days / 7, units = "weeks")
labelled$extra <- as.list(1:6)
saveRDS(labelled, "labelled.rds")

odd <- visits
odd$gene <- factor(c("AA", "Aa", "aa", NA, "AA", "aa"))
odd$clinic <- factor(101:106)
odd$smokes <- addNA(factor(c("no", "no", NA, NA, "yes", "no")))
odd$sex <- haven::labelled_spss(
  c("M", "M", "M", "F", "X", "F"), c(Male = "M", Female = "F", Other = "X"), na_values = "X"
)
odd$better <- haven::labelled(
  c(1, 2, 9, haven::tagged_na("a"), 1, 2), c(Yes = 1, No = 2, Unknown = 9, Away = haven::tagged_na("a"))
)
odd$first <- as.Date(c(Inf, 0, 0, 0, NA, 2932896))
odd$bytes <- as.raw(1:6)
odd$scores <- matrix(1:12, 6)
odd$scaled <- scale(1:6)
odd$clock <- as.POSIXlt(visits$at)
odd$remark <- rep(rawToChar(as.raw(c(0x63, 0x61, 0x66, 0xe9))), 6)
odd <- cbind(odd, twice = 1, twice = 2)
attr(odd, "made_by") <- (function(n, unused) environment())(1, stop("never run"))
attr(odd, "helper") <- compiler::cmpfun(function(x) lapply(x, sum))
attr(odd, "base") <- .BaseNamespaceEnv
study <- list(seed = 1, tables = list(sites = sites, odd = odd))
save(study, file = "odd.RData")
