//! The outcomes as SVG: for each case, a bar from the kill to full redundancy.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::trial::Outcome;
use crate::bench::bars::{FONT, OURS, THEIRS};

const WIDTH_PX: u32 = 900;
const ROW_PX: u32 = 26;
const FRAME_PX: u32 = 110;
const LABELS_PX: u32 = 270;
const PHASES: [(&str, RGBColor); 3] =
    [("detection", THEIRS), ("rebuild", OURS), ("healing", RGBColor(187, 221, 238))];

/// Writes one file for each layout and condition.
pub fn write_all(outcomes: &[Outcome], directory: &Path) -> Result<()> {
    let mut scenes = BTreeMap::<_, Vec<_>>::new();
    for outcome in outcomes {
        scenes.entry(outcome.case.setting.scene()).or_default().push(outcome);
    }
    scenes.iter().try_for_each(|(scene, rows)| {
        let path = directory.join(format!("recovery-{}.svg", scene.join("-")));
        draw(&path, &format!("Recovery: {}", scene.join(", ")), rows, outcomes)
    })
}

fn draw(path: &Path, title: &str, rows: &[&Outcome], all: &[Outcome]) -> Result<()> {
    let size = (WIDTH_PX, FRAME_PX + ROW_PX * rows.len() as u32);
    let page = SVGBackend::new(path, size).into_drawing_area();
    page.fill(&WHITE)?;
    let longest_secs = rows.iter().map(|row| row.full_redundancy_secs).fold(0.0, f64::max);
    let mut chart = ChartBuilder::on(&page)
        .caption(title, (FONT.0, 20))
        .margin(12)
        .margin_left(LABELS_PX)
        .x_label_area_size(45)
        // Row i is at -i, and the right margin is for the legend.
        .build_cartesian_2d(0.0..longest_secs * 1.25, 0.5 - rows.len() as f64..0.5)?;
    let mut mesh = chart.configure_mesh();
    mesh.disable_y_mesh()
        .max_light_lines(0)
        .label_style(FONT)
        .x_desc("seconds since the kill")
        .draw()?;

    let placed = || rows.iter().enumerate().map(|(at, row)| (-(at as f64), row));
    for (phase, (name, colour)) in PHASES.into_iter().enumerate() {
        let bars = placed().map(|(y, row)| {
            let edges = edges_secs(row);
            Rectangle::new([(edges[phase], y - 0.4), (edges[phase + 1], y + 0.4)], colour.filled())
        });
        let swatch = move |(x, y)| Rectangle::new([(x, y - 5), (x + 14, y + 5)], colour.filled());
        chart.draw_series(bars)?.label(name).legend(swatch);
    }
    for (y, row) in placed() {
        let name = row.case.short_name();
        let ratio = row.against_baseline(all).map(|ratio| format!(", {ratio:.2} of rs direct"));
        let figure = format!("{:.2} s{}", row.rebuild_secs, ratio.unwrap_or_default());
        for (text, x, side, gap_px) in
            [(name, 0.0, HPos::Right, -8), (figure, edges_secs(row)[2], HPos::Left, 6)]
        {
            let (x, y) = chart.backend_coord(&(x, y));
            let style = TextStyle::from(FONT).pos(Pos::new(side, VPos::Center));
            page.draw_text(&text, &style, (x + gap_px, y))?;
        }
    }
    chart
        .configure_series_labels()
        .label_font(FONT)
        .position(SeriesLabelPosition::UpperRight)
        .draw()?;
    Ok(page.present()?)
}

/// Where each of the phases begins, and the last ends.
fn edges_secs(row: &Outcome) -> [f64; 4] {
    [0.0, row.detection_secs, row.detection_secs + row.rebuild_secs, row.full_redundancy_secs]
}
