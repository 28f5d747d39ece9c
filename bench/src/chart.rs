//! The comparison as an SVG chart: a group of bars for each workload, scaled to its fastest system.

use crate::compare::Comparison;
use crate::number::grouped;

const WIDTH: usize = 760;
const BARS_START: usize = 190;
const MAX_BAR_WIDTH: f64 = 470.0;
const ROW: usize = 17;

pub(crate) fn draw(comparisons: &[Comparison]) -> String {
    let mut shapes = String::from(
        r#"<text x="16" y="26" font-weight="bold" font-size="15">Operations a second; longer is better</text>"#,
    );
    let mut top = 44;
    for Comparison { workload, rates } in comparisons {
        let fastest = rates.iter().map(|(_, rate)| *rate).fold(1.0, f64::max);
        shapes += &format!(
            "\n<text x=\"16\" y=\"{}\" font-weight=\"bold\">{workload}</text>",
            top + 11
        );
        for (index, (system, rate)) in rates.iter().enumerate() {
            let length = (MAX_BAR_WIDTH * rate / fastest).max(1.0);
            let colour = if index == 0 { "#1f6feb" } else { "#aeb6c0" };
            let baseline = top + 11;
            shapes += &format!(
                "\n<text x=\"{}\" y=\"{baseline}\" text-anchor=\"end\">{system}</text>",
                BARS_START - 8
            );
            shapes += &format!(
                r#"<rect x="{BARS_START}" y="{top}" width="{length:.0}" height="13" rx="2" fill="{colour}"/>"#
            );
            shapes += &format!(
                r#"<text x="{:.0}" y="{baseline}">{}</text>"#,
                BARS_START as f64 + length + 6.0,
                grouped(*rate)
            );
            top += ROW;
        }
        top += ROW / 2 + 4;
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{top}\" font-family=\"sans-serif\" font-size=\"12\" fill=\"#1f2328\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{shapes}\n</svg>\n"
    )
}
