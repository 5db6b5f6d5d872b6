//! How often each key is chosen.

use fastrand::Rng;

/// A distribution over the ranks from 0, the most popular, to `ranks - 1`.
pub enum Popularity {
    Uniform { ranks: u32 },
    Zipf(Zipf),
}

impl Popularity {
    pub fn new(ranks: u32, zipf_exponent: Option<f64>) -> Self {
        zipf_exponent
            .map_or(Self::Uniform { ranks }, |exponent| Self::Zipf(Zipf::new(ranks, exponent)))
    }

    pub fn draw(&self, rng: &mut Rng) -> u32 {
        match self {
            Self::Uniform { ranks } => rng.u32(..*ranks),
            Self::Zipf(zipf) => zipf.draw(rng) - 1,
        }
    }
}

/// Draws n from 1 to `max` with weight n^-exponent, by rejection-inversion: exact, and without a
/// table. A point is drawn under the curve x^-exponent. The area between n−½ and n+½ is at least
/// n's weight, and only that much of it is accepted.
pub struct Zipf {
    max: f64,
    exponent: f64,
    least_area: f64,
    most_area: f64,
}

impl Zipf {
    fn new(max: u32, exponent: f64) -> Self {
        let max = f64::from(max);
        let (least_area, most_area) = (area_to(1.5, exponent) - 1.0, area_to(max + 0.5, exponent));
        Self { max, exponent, least_area, most_area }
    }

    fn draw(&self, rng: &mut Rng) -> u32 {
        loop {
            let area = self.least_area + rng.f64() * (self.most_area - self.least_area);
            let n = end_of(area, self.exponent).round().clamp(1.0, self.max);
            if area >= area_to(n + 0.5, self.exponent) - n.powf(-self.exponent) {
                return n as u32;
            }
        }
    }
}

/// The integral of t^-exponent from 1 to `x`.
fn area_to(x: f64, exponent: f64) -> f64 {
    let power = 1.0 - exponent;
    if power == 0.0 { x.ln() } else { (power * x.ln()).exp_m1() / power }
}

/// The inverse of [`area_to`].
fn end_of(area: f64, exponent: f64) -> f64 {
    let power = 1.0 - exponent;
    if power == 0.0 { area.exp() } else { ((power * area).ln_1p() / power).exp() }
}
