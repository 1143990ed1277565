//! CPU per span as stacked bars.

use super::figures::{Figures, round};
use super::throughput::{CONSUMER_CPU, GATEWAY_CPU};

const LABEL_WIDTH: f64 = 200.0;
const BAR_WIDTH: f64 = 440.0;
const COLOURS: [&str; 2] = ["#2563a8", "#e08a1e"];

pub fn draw(figures: &Figures) -> String {
    let parts = |column| [GATEWAY_CPU, CONSUMER_CPU].map(|row| figures.median(column, row).unwrap_or(0.0));
    let bars: Vec<(&str, [f64; 2])> = figures.columns().into_iter().map(|column| (column, parts(column))).collect();
    let scale = BAR_WIDTH / bars.iter().map(|(_, [gateway, consumer])| gateway + consumer).fold(0.0, f64::max);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='720' height='{}' font-family='sans-serif' font-size='14'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='12' y='26' font-weight='bold'>CPU per span, in µs (less is better)</text>\n",
        56 + 36 * bars.len()
    );
    for (x, name, colour) in [(490, "gateway", COLOURS[0]), (590, "consumer", COLOURS[1])] {
        svg += &format!(
            "<rect x='{x}' y='15' width='12' height='12' fill='{colour}'/><text x='{}' y='26'>{name}</text>\n",
            x + 18
        );
    }
    for (index, (name, parts)) in bars.iter().enumerate() {
        let (mut x, y) = (LABEL_WIDTH + 10.0, 48 + 36 * index);
        svg += &format!("<text x='{LABEL_WIDTH}' y='{}' text-anchor='end'>{name}</text>\n", y + 17);
        for (part, colour) in parts.iter().zip(COLOURS) {
            svg += &format!("<rect x='{x:.1}' y='{y}' width='{:.1}' height='24' fill='{colour}'/>\n", part * scale);
            x += part * scale;
        }
        svg += &format!("<text x='{:.1}' y='{}'>{}</text>\n", x + 6.0, y + 17, round(parts.iter().sum()));
    }
    svg + "</svg>\n"
}
