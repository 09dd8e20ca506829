//! Places the nodes of a graph so that their distances on the page match those in hops (stress majorisation).

use std::collections::VecDeque;

const ROUNDS: usize = 150;
/// In radians. Its multiples spread evenly around a circle.
const GOLDEN_ANGLE: f64 = 2.399_963;

pub(super) type Point = [f64; 2];

fn hops_from(start: usize, neighbors: &[Vec<usize>]) -> Vec<f64> {
    let mut hops = vec![None; neighbors.len()];
    let (mut waiting, mut furthest) = (VecDeque::from([(start, 0.0)]), 0.0);
    hops[start] = Some(0.0);
    while let Some((node, distance)) = waiting.pop_front() {
        furthest = distance;
        for &next in &neighbors[node] {
            if hops[next].is_none() {
                hops[next] = Some(distance + 1.0);
                waiting.push_back((next, distance + 1.0));
            }
        }
    }
    // What cannot be reached lies just beyond all that can.
    hops.into_iter().map(|hops| hops.unwrap_or(furthest + 1.0)).collect()
}

/// A link comes out about 1 long. The time grows with the square of the nodes.
pub(super) fn place(neighbors: &[Vec<usize>]) -> Vec<Point> {
    let nodes = 0..neighbors.len();
    let hops: Vec<Vec<f64>> = nodes.clone().map(|node| hops_from(node, neighbors)).collect();
    let greatest = |measure: &dyn Fn(usize) -> f64| {
        nodes.clone().rev().max_by(|&a, &b| measure(a).total_cmp(&measure(b))).unwrap_or(0)
    };
    // Two far ends give a first guess that lies along the page.
    let right = greatest(&|node| hops[0][node]);
    let left = greatest(&|node| hops[right][node]);
    let aside = greatest(&|node| hops[left][node].min(hops[right][node]));
    let guess = |node: usize| {
        let (sin, cos) = (node as f64 * GOLDEN_ANGLE).sin_cos();
        [(hops[left][node] - hops[right][node]) / 2.0 + cos / 8.0, hops[aside][node] / 2.0 + sin / 8.0]
    };
    let mut points: Vec<Point> = nodes.clone().map(guess).collect();
    for node in (0..ROUNDS).flat_map(|_| nodes.clone()).filter(|_| neighbors.len() > 1) {
        let (mut sum, mut weights) = ([0.0; 2], 0.0);
        for other in nodes.clone().filter(|other| *other != node) {
            let wanted = (hops[node][other] + hops[other][node]) / 2.0;
            let away = [0, 1].map(|axis| points[node][axis] - points[other][axis]);
            let (stretch, weight) = (wanted / away[0].hypot(away[1]).max(1e-6), wanted.powi(-2));
            sum = [0, 1].map(|axis| sum[axis] + weight * (points[other][axis] + away[axis] * stretch));
            weights += weight;
        }
        points[node] = sum.map(|sum| sum / weights);
    }
    lay_flat(points)
}

/// Turns the points so that they spread most from left to right, as a page has more room that way.
fn lay_flat(points: Vec<Point>) -> Vec<Point> {
    let middle = [0, 1].map(|axis| points.iter().map(|point| point[axis]).sum::<f64>() / points.len() as f64);
    let moment =
        |a: usize, b: usize| points.iter().map(|it| (it[a] - middle[a]) * (it[b] - middle[b])).sum::<f64>();
    let (sin, cos) = ((2.0 * moment(0, 1)).atan2(moment(0, 0) - moment(1, 1)) / 2.0).sin_cos();
    points.iter().map(|[x, y]| [x * cos + y * sin, y * cos - x * sin]).collect()
}
