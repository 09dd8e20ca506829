//! What a listener has measured, with a histogram.

use tsnd::probe::{Bin, ListenReport};

use super::colour::{BAD, GOOD, paint};
use super::signed;

const COLUMNS: u64 = 40;

pub(crate) fn report(report: &ListenReport) -> String {
    let ListenReport { stream, received, lost, late, duplicates, bound, timestamps, .. } = report;
    let [Some(least), Some(mean), Some(worst)] =
        [report.min_latency_ns, report.mean_latency_ns, report.max_latency_ns].map(|ns| ns.map(signed))
    else {
        return format!("{stream}: no test frame came; start `tsnctl talk` on the talker while this runs\n");
    };
    format!(
        "{stream}: {received} received, {lost} lost, {late} late, {duplicates} repeated\n  \
         latency: least {least}, mean {mean}, worst {worst}, bound {bound} ({timestamps} timestamps)\n\n{}",
        histogram(report)
    )
}

fn histogram(ListenReport { histogram, bound, .. }: &ListenReport) -> String {
    let most = histogram.iter().map(|bin| bin.frames).max().unwrap_or(0).max(1);
    let digits = most.to_string().len();
    let line = |Bin { up_to, frames }: &Bin| {
        // Rounding up keeps a single late frame in sight.
        let bar = "█".repeat((frames * COLUMNS).div_ceil(most) as usize);
        let bar = paint(if up_to > bound { BAD } else { GOOD }, &bar);
        format!("  ≤ {:>9.1}us  {frames:>digits$} {bar}", up_to.0 as f64 / 1e3).trim_end().to_owned() + "\n"
    };
    let (within, beyond) = histogram.split_at(histogram.partition_point(|bin| bin.up_to <= *bound));
    let mark = paint(BAD, &format!("  {} bound {bound}\n", "─".repeat(COLUMNS as usize)));
    within.iter().map(line).chain([mark]).chain(beyond.iter().map(line)).collect()
}

#[cfg(test)]
mod tests {
    use tsn_profiles::Nanos;

    use super::*;

    #[test]
    fn one_late_frame_in_a_million_shows_below_the_mark() {
        let bins = [(1_000, 1_000_000), (2_000, 0), (4_000, 1)];
        let bins = bins.map(|(up_to, frames)| Bin { up_to: Nanos(up_to), frames }).to_vec();
        let text =
            histogram(&ListenReport { histogram: bins, bound: Nanos(2_000), ..ListenReport::default() });
        let blocks: Vec<usize> = text.lines().map(|line| line.matches('█').count()).collect();
        assert_eq!(blocks, [40, 0, 0, 1]);
        assert!(text.lines().nth(2).is_some_and(|line| line.contains("bound 2us")), "{text}");
    }
}
