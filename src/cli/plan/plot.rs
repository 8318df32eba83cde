//! The rate-distortion curve as SVG.

use plotters::element::DashedPathElement;
use plotters::prelude::*;

use crate::code::Code;

const SIZE: (u32, u32) = (760, 500);
const FONT: &str = "sans-serif";

// These colours stay distinct with the common kinds of colour blindness, and the dashes work without colour.
const MDS: RGBColor = RGBColor(110, 110, 110);
const PAPER: RGBColor = RGBColor(213, 94, 0);
const OURS: RGBColor = RGBColor(86, 180, 233);

type Error = DrawingAreaErrorKind<std::io::Error>;

/// Draws plain MDS time-sharing, the paper's theorem, and the line through `corners`.
pub(super) fn draw(chosen: Code, corners: &[Code]) -> Result<String, Error> {
    let mut svg = String::new();
    draw_on(&SVGBackend::with_string(&mut svg, SIZE).into_drawing_area(), chosen, corners)?;
    Ok(svg)
}

fn point(code: &Code) -> (f64, f64) {
    (code.rate().to_f64(), code.max_erasure().to_f64())
}

fn draw_on(
    area: &DrawingArea<SVGBackend<'_>, plotters::coord::Shift>,
    chosen: Code,
    corners: &[Code],
) -> Result<(), Error> {
    let params = chosen.params();
    let [detecting, polytope, correcting] =
        [Code::detecting, Code::polytope, Code::correcting].map(|code| point(&code(params)));
    // At T = 0 all the codes are one point.
    let margin = 0.06 * (correcting.0 - detecting.0).max(correcting.0 / 20.0);
    let title = format!("N = {}, T = {}", params.paths(), params.tolerate());

    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(area)
        .caption(title, (FONT, 24))
        .margin(16)
        .x_label_area_size(52)
        .y_label_area_size(64)
        .build_cartesian_2d(detecting.0 - margin..correcting.0 + margin, -0.04..1.04)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.08))
        .x_labels(8)
        .label_style((FONT, 16))
        .axis_desc_style((FONT, 18))
        .x_desc("rate R: one path's bytes over the source's")
        .y_desc("worst erased share D")
        .draw()?;

    // vpec's line goes first and is the widest, so that the paper's line shows where the two coincide.
    let ours = OURS.stroke_width(6);
    chart
        .draw_series(LineSeries::new(corners.iter().map(point), ours))?
        .label("vpec")
        .legend(move |(x, y)| PathElement::new([(x, y), (x + 28, y)], ours));
    chart.draw_series(corners.iter().map(|code| Circle::new(point(code), 6, OURS.filled())))?;

    // The paper's theorem says nothing where N ≤ F.
    let paper = params.has_floor().then_some(("the paper's theorem", polytope, PAPER, 10));
    for (name, start, colour, dash) in
        paper.into_iter().chain([("MDS time-sharing", detecting, MDS, 3)])
    {
        let style = colour.stroke_width(2);
        chart
            .draw_series(DashedLineSeries::new([start, correcting], dash, 4, style))?
            .label(name)
            .legend(move |(x, y)| DashedPathElement::new([(x, y), (x + 28, y)], dash, 4, style));
    }

    let ring = BLACK.stroke_width(2);
    let (rate, erased) = point(&chosen);
    chart
        .draw_series([Circle::new((rate, erased), 10, ring)])?
        .label(format!("chosen: R = {rate:.3}, D = {erased:.3}"))
        .legend(move |(x, y)| Circle::new((x + 14, y), 7, ring));
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .legend_area_size(40)
        .label_font((FONT, 17))
        .background_style(WHITE)
        .draw()?;
    area.present()
}
