# Writes chains.csv, the values that jaxmc's R-hat and ESS are tested against. Run it in this
# folder. tests/estimation/test_chains.py builds the same inputs.
library(posterior)

rows <- lapply(list(c(4, 250), c(3, 101), c(1, 15)), function(size) {
  i <- seq_len(prod(size))
  noise <- qnorm(((i * i * 7919 + i * 104729) %% 1000003 + 0.5) / 1000003)
  # Multiples of 1/4096, which both precisions hold exactly, and so rank alike.
  walk <- function(rho) round(4096 * as.vector(stats::filter(noise, rho, "recursive"))) / 4096
  first <- i <= size[2]
  shapes <- list(
    plain = walk(0), slow = walk(0.9), antithetic = walk(-0.6), tied = floor(walk(0.5)),
    shifted = walk(0.3) + 2 * first, scaled = walk(0.3) * (1 + 3 * first), binary = 1 * (walk(0.5) > 0.5)
  )
  values <- t(sapply(shapes, function(x) {
    x <- matrix(x, size[2])
    suppressWarnings(c(r_hat = rhat(x), ess_bulk = ess_bulk(x), ess_tail = ess_tail(x)))
  }))
  data.frame(chains = size[1], length = size[2], shape = names(shapes), signif(values, 13))
})
write.csv(do.call(rbind, rows), "chains.csv", row.names = FALSE, quote = FALSE)
