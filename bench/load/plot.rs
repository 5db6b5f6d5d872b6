//! A run's timeline as SVG.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

use super::Report;
use crate::bench::bars::{FONT, OURS};

const SIZE_PX: (u32, u32) = (760, 440);
const KILL: RGBColor = RGBColor(204, 51, 17);

impl Report {
    /// Draws the throughput above the longest latency, with a line at each kill.
    pub fn plot(&self, path: &Path) -> Result<()> {
        let page = SVGBackend::new(path, SIZE_PX).into_drawing_area();
        page.fill(&WHITE)?;
        let (slices, slice_secs) = (&self.timeline.slices, self.timeline.slice_secs);
        let rates = slices.iter().map(|slice| slice.requests as f64 / slice_secs / 1e3);
        let waits = slices.iter().map(|slice| slice.max_latency_us as f64 / 1e3);
        let curves: [(_, Vec<_>); 2] =
            [("thousand replies/s", rates.collect()), ("longest wait, ms", waits.collect())];
        for (area, (name, figures)) in page.split_evenly((2, 1)).iter().zip(curves) {
            let top = 1.1 * figures.iter().copied().fold(0.001, f64::max);
            let mut chart = ChartBuilder::on(area)
                .margin(12)
                .x_label_area_size(40)
                .y_label_area_size(70)
                .build_cartesian_2d(0.0..slice_secs * slices.len() as f64, 0.0..top)?;
            let mut mesh = chart.configure_mesh();
            mesh.max_light_lines(0).y_labels(5).label_style(FONT);
            mesh.x_desc("seconds").y_desc(name).draw()?;
            let point = |(at, figure)| ((at as f64 + 0.5) * slice_secs, figure);
            let points: Vec<_> = figures.into_iter().enumerate().map(point).collect();
            let kills = self.config.kills.iter().map(|kill| kill.at_secs);
            chart.draw_series(kills.map(|at| PathElement::new([(at, 0.0), (at, top)], KILL)))?;
            chart.draw_series([PathElement::new(points, OURS.stroke_width(2))])?;
        }
        Ok(page.present()?)
    }
}
