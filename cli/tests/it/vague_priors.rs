//! The hardest corner of the sweep over vague priors, with real node processes.

use crate::support::{sweep::*, *};

#[test]
fn over_grpc_no_run_from_a_wide_prior_and_through_an_outage_is_silently_wrong() {
    for (layout, seed) in LAYOUTS.into_iter().zip(1000..) {
        let case = Case::new(layout, 1e4, 600.0, seed);
        let (samples, sandbox) = (case.samples(), Sandbox::new());
        for (sensor, quantities) in layout.1.iter().enumerate() {
            let header: String =
                quantities.iter().map(|quantity| format!(",{quantity:?}")).collect();
            let rows = samples.iter().map(|sample| {
                let values =
                    sample.readings[sensor].1.values.iter().map(|value| format!(",{value:e}"));
                format!("{}{}\n", sample.time, values.collect::<String>())
            });
            sandbox.write(
                &format!("s{sensor}.csv"),
                format!("time{header}\n{}", rows.collect::<String>()),
            );
        }
        for filter in ["extended", "unscented"] {
            sandbox.write("s.toml", case.text(filter));
            let printed = sandbox.ok("run s.toml --flags --network");
            assert_eq!(printed.out, sandbox.ok("run s.toml --flags").out);
            let names = case.scenario(filter).model.state().names.clone();
            let columns = Vec::from_iter(
                names
                    .iter()
                    .map(|name| (printed.column(name), printed.column(&format!("{name}_var")))),
            );
            let flags = column(&printed.out, "flags");
            let wrong = (0..samples.len()).filter(|&row| {
                let moments = columns.iter().map(|(means, variances)| (means[row], variances[row]));
                flags[row].is_empty()
                    && is_beyond_five_sigma(samples[row].truth.as_ref().unwrap(), moments)
            });
            assert!(100 * wrong.count() <= samples.len(), "{case:?}, {filter}");
        }
    }
}
