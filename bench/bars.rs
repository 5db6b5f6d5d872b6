//! Bar charts as SVG.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

pub const FONT: (&str, u32) = ("sans-serif", 15);
pub const OURS: RGBColor = RGBColor(0, 119, 187);
pub const THEIRS: RGBColor = RGBColor(187, 187, 187);
const WIDTH_PX: u32 = 760;
const LABELS_PX: u32 = 250;
const ROW_PX: u32 = 22;
const TITLE_PX: u32 = 40;

/// Bars on one scale, under a heading.
pub struct Panel {
    pub heading: String,
    pub bars: Vec<Bar>,
}

pub struct Bar {
    pub name: String,
    pub length: f64,
    /// Written at its end.
    pub figure: String,
    pub is_ours: bool,
}

/// Draws the panels one below the other, each scaled to its longest bar.
pub fn draw(path: &Path, title: &str, panels: &[Panel]) -> Result<()> {
    let rows: usize = panels.iter().map(|panel| panel.bars.len() + 2).sum();
    let size = (WIDTH_PX, TITLE_PX + ROW_PX * rows as u32);
    let page = SVGBackend::new(path, size).into_drawing_area();
    page.fill(&WHITE)?;
    let write = |text: &str, size_px: u32, side, at| {
        let style = TextStyle::from((FONT.0, size_px)).pos(Pos::new(side, VPos::Center));
        page.draw_text(text, &style, at)
    };
    write(title, 20, HPos::Center, (WIDTH_PX as i32 / 2, TITLE_PX as i32 / 2))?;
    let (left, row) = (LABELS_PX as i32, ROW_PX as i32);
    let mut y = TITLE_PX as i32 + row / 2;
    for Panel { heading, bars } in panels {
        write(heading, 17, HPos::Left, (left, y))?;
        let longest = bars.iter().map(|bar| bar.length).fold(f64::MIN_POSITIVE, f64::max);
        for Bar { name, length, figure, is_ours } in bars {
            y += row;
            let right = left + (length / longest * f64::from(WIDTH_PX - LABELS_PX - 110)) as i32;
            let colour = if *is_ours { OURS } else { THEIRS };
            page.draw(&Rectangle::new([(left, y - 8), (right, y + 8)], colour.filled()))?;
            write(name, FONT.1, HPos::Right, (left - 8, y))?;
            write(figure, FONT.1, HPos::Left, (right + 6, y))?;
        }
        y += 2 * row;
    }
    Ok(page.present()?)
}
