//! Markdown tables.

#[derive(Clone, Copy)]
pub enum Bound {
    AtMost(f64),
    AtLeast(f64),
    Unstated,
}

/// Cells are separated by ` | `. Nothing, if there are no rows.
pub fn table(heading: &str, rows: impl IntoIterator<Item = String>) -> String {
    let rows: String = rows.into_iter().map(|row| format!("| {row} |\n")).collect();
    if rows.is_empty() {
        return rows;
    }
    format!("\n| {heading} |\n| --- |{}\n{rows}", " ---: |".repeat(heading.matches('|').count()))
}

/// Named figures beside their targets.
pub fn verdicts(figures: impl IntoIterator<Item = (String, Bound, f64)>) -> String {
    let row = |(name, bound, figure): (String, Bound, f64)| {
        let verdict = |is_met| if is_met { "yes" } else { "**no**" };
        let (bound, verdict) = match bound {
            Bound::AtMost(most) => (format!("≤ {most}"), verdict(figure <= most)),
            Bound::AtLeast(least) => (format!("≥ {least}"), verdict(figure >= least)),
            Bound::Unstated => (String::new(), ""),
        };
        let digits = if figure < 100.0 { 3 } else { 0 };
        format!("{name} | {figure:.digits$} | {bound} | {verdict}")
    };
    table("figure | measured | target | met", figures.into_iter().map(row))
}
