use crate::network::{Faults, Network};

fn rms_at_the_end(hops: usize, resolution_ns: i64) -> f64 {
    let mut network = Network::line(1, hops + 1, |_, _| {});
    network.resolution_ns = resolution_ns;
    network.run(60.0);
    let errors = network.watch(120.0, |network| network.error(hops, 0));
    (errors.iter().map(|error| error * error).sum::<f64>() / errors.len() as f64).sqrt()
}

#[test]
fn a_hundred_hops_stay_within_250_ns() {
    for seed in 1..=2 {
        let mut network = Network::line(seed, 101, |_, _| {});
        network.run(4.0);
        assert!(network.worst_spread(26.0, 0..101) < 1_000.0);
        let worst = network.worst_spread(60.0, 0..101);
        println!("seed {seed}: any two of 101 clocks within {worst:.0} ns");
        assert!(worst <= 250.0, "{worst}");
    }
}

#[test]
fn the_servo_comes_close_to_the_best_filter_for_any_noise() {
    // The errors of a steady-state Kalman filter that is told the true noise and wander.
    for (hops, resolution_ns, best) in [(1, 8, 5.0), (7, 8, 10.0), (1, 40, 15.5), (1, 2_000, 285.0)] {
        let rms = rms_at_the_end(hops, resolution_ns);
        println!("{hops} hops, {resolution_ns} ns timestamps: {rms:.1} ns rms");
        assert!(rms < best * 1.4, "{rms} at {hops} hops with {resolution_ns} ns");
    }
}

#[test]
fn loss_and_reordering_cost_samples_and_nothing_else() {
    for seed in 1..=5 {
        let mut network = Network::ring(seed, 8, |_, _| {});
        network.run(10.0);
        network.faults = Faults { loss: 0.01, reordering: 0.2, lost_timestamps: 1.0 / 7.0 };
        let worst = network.worst_spread(60.0, 0..8);
        assert!(worst <= 200.0, "seed {seed}: {worst}");
        assert!(network.stations[0].node.counters(1).lost_tx_timestamps > 50);
    }
}
