//! Once a filter is under way, a reading leaves the allocator alone.

use millman_engine::{Detection, Reading};
use millman_estimation::{Fusion, LocalFilter, Model, Report, Vector};
use millman_testing::*;

const AXES: [usize; 6] = [2, 3, 4, 6, 15, 32];

fn constant_velocity(axes: usize, sensors: usize, isolation: bool) -> Model {
    let names = Vec::from_iter((0..2 * axes).map(|state| format!("s{state}")));
    let sensor = |name| format!("[[sensor]]\nname = 'n{name}'\nmodel = 'position'\nnoise = 1\n");
    let head = format!(
        "state = {{ names = {names:?}, mean = 0, covariance = 25, time = 0 }}
         dynamics = {{ model = 'constant-velocity', noise = 0.5 }}
         estimator = {{ isolation = {isolation} }}\n"
    );
    parse(&(head + &String::from_iter((0..sensors).map(sensor)))).model
}

/// The allocations that 160 readings at uneven times cause, once the log for fault isolation is full.
fn allocations(axes: usize, mut absorb: impl FnMut(usize, Reading)) -> u64 {
    let mut give = |count: usize| {
        let values = Vector::from_iter((0..axes).map(|axis| ((7 * count + axis) as f64).sin()));
        let seconds = 0.1 * count as f64 + 0.01 * (count as f64).sin();
        absorb(count, Reading::new(at(seconds), values));
    };
    (1..=2400).for_each(&mut give);
    allocation_counter::measure(|| (2401..=2560).for_each(&mut give)).count_total
}

#[test]
fn the_centralized_filter_allocates_nothing() {
    let counts = AXES.map(|axes| {
        let model = constant_velocity(axes, 1, false);
        let mut fusion = Fusion::without_nodes(&model);
        allocations(axes, |_, reading| _ = fusion.absorb_reading(&model, 0, &reading))
    });
    assert_eq!(counts, [0; 6]);
}

fn allocations_of_nodes(isolation: bool) -> [u64; 6] {
    AXES.map(|axes| {
        let model = constant_velocity(axes, 4, isolation);
        let mut filters = Vec::from_iter((0..4).map(|sensor| LocalFilter::new(&model, sensor)));
        let mut fusion = Fusion::new(&model);
        allocations(axes, |count, reading| {
            let report = filters[count % 4].absorb(&model, reading, None).unwrap();
            fusion.absorb(&model, count % 4, &report);
        })
    })
}

#[test]
fn local_filters_and_their_joint_covariance_allocate_nothing() {
    assert_eq!(allocations_of_nodes(false), [0; 6]);
}

#[test]
fn fault_isolation_allocates_only_for_each_16_readings_that_it_logs() {
    // A segment, its entries, and the gates and the transition of the filter before it.
    let counts = allocations_of_nodes(true);
    assert!(counts.iter().all(|&count| count <= 4 * 160 / 16), "{counts:?}");
}

#[test]
fn a_scan_allocates_nothing_for_each_track_or_detection() {
    const TARGETS: u32 = 3000;
    let sensor =
        "model = 'position', noise = 1, detection_probability = 0.9, clutter_density = 1e-6";
    let model = parse(&format!(
        "state = {{ names = ['x', 'y', 'vx', 'vy'], mean = 0, covariance = [1e8, 1e8, 1, 1], time = 0 }}
         dynamics = {{ model = 'constant-velocity', noise = 0.05 }}
         sensor = [{{ name = 'a', {sensor} }}, {{ name = 'b', {sensor} }}]
         tracks = {{ birth_density = 1e-7 }}"
    ))
    .model;
    // The targets stand in a row, and each scan has a new row of clutter.
    let scan = |count: u32| {
        let row = |y: u32| {
            (0..TARGETS).map(move |x| Detection::new([x, y].map(|own| f64::from(100 * own))))
        };
        Report::relaying(Reading::of_scan(at((1 + count / 2).into()), row(0).chain(row(1 + count))))
    };
    let mut fusion = Fusion::new(&model);
    let counts = Vec::from_iter((0..16).map(|count| {
        let report = scan(count);
        allocation_counter::measure(|| fusion.absorb(&model, count as usize % 2, &report))
            .count_total
    }));
    assert_eq!(fusion.tracks(&model, fusion.time()).len(), TARGETS as usize);
    assert!(counts[12..].iter().all(|&count| count < u64::from(TARGETS) / 10), "{counts:?}");
}
