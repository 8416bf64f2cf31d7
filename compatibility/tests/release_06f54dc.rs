//! Written against release 06f54dc. It must compile and pass unchanged in every later release.

#![allow(deprecated, reason = "released names stay as aliases")]

use std::{error::Error, io::Cursor, time::Duration};

use millman_estimation::{
    Action, Caveat, Cholesky, Cost, CostMethod, CostValue, Dynamics, Estimate, Estimator,
    Fingerprint, Formula, Function, Fusion, Gaussian, Guidance, Health, Linearization, LocalFilter,
    Mapping, Matrix, Model, Noise, Observation, Operator, Outcome, Predictor, Reading, Reason,
    Report, Request, Rule, Sensor, Skip, Smoother, Standing, State, Surprise, Target, Time,
    Transition, Update, Vector, chi_square_quantile, innovations, limits, wrap_angle,
};
use millman_proto::v1;
use millman_scenario::{
    Columns, FaultKind, Frame, LogReader, LogSpec, Scenario, parse_formula, parse_time,
};

type Checked = Result<(), Box<dyn Error>>;

fn near(value: f64, expected: f64) -> bool {
    (value - expected).abs() < 1e-8
}

/// A constant with a prior variance of 4, read by two sensors with a variance of 1.
fn constant() -> Result<Model, millman_estimation::Error> {
    let prior = Gaussian { mean: Vector::zeros(1), covariance: Matrix::from_diagonal(&[4.0]) };
    let still = Dynamics::continuous(
        Mapping::matrix(Matrix::zeros(1, 1)),
        Noise::from(Matrix::zeros(1, 1)),
    );
    let sensor = |name| {
        Sensor::new(name, Mapping::formulas(vec![Formula::Variable(0)]), Matrix::identity(1).into())
    };
    let state = State::new(vec!["x".into()], prior);
    Model::new(state, still, vec![sensor("a"), sensor("b")], Vec::new(), Estimator::default())
}

#[test]
fn a_model_that_is_built_in_code_is_filtered_fused_and_saved() -> Checked {
    let (model, time) = (constant()?, "1.5".parse::<Time>()?);
    let mut fusion = Fusion::new(&model);
    for (sensor, value) in [1.0, 3.5].into_iter().enumerate() {
        let saved = serde_json::to_string(&LocalFilter::new(&model, sensor))?;
        let mut filter: LocalFilter = serde_json::from_str(&saved)?;
        let report: Report =
            filter.absorb(&model, Reading::new(time, [value]), None::<&Guidance>)?;
        report.check(&model, sensor)?;
        assert!(report.outcome == Outcome::Applied && near(report.innovation, value * value / 5.0));
        let Update { gain, observation: Observation { point, residual, matrix, noise } } =
            report.update.clone().ok_or("no update")?;
        assert!(
            near(gain[(0, 0)], 0.8) && point[0] == 0.0 && residual[0] == value && matrix == noise
        );
        assert_eq!(filter.check(&model, &Reading::new(Time::ZERO, [0.0])), Err(Skip::OutOfOrder));
        fusion.absorb(&model, sensor, &report);
    }
    let mut fusion: Fusion = serde_json::from_str(&serde_json::to_string(&fusion)?)?;

    let mut request = Request::new("least-squares".parse()?);
    (request.lead, request.predictor, request.cost_method) =
        (Duration::from_secs(1), Predictor::Pff, CostMethod::State);
    request.costs.push(Cost::new("power", &parse_formula("x^2", &model.state().names)?)?);
    let Estimate { mean, covariance, costs, caveats, .. } =
        fusion.estimate(&model, time, &request)?;
    let CostValue { mean: power, variance: _ } = costs[0].ok_or("no cost")?;
    assert!(
        near(mean[0], 2.0) && near(power, 4.0 + 4.0 / 9.0) && !caveats.contains(&Caveat::StateHeld)
    );
    assert!(
        mean.is_bounded()
            && covariance.is_some_and(|matrix| matrix.is_bounded())
            && !model.is_bounded()
    );

    fusion.act(&model, 1, time, Action::Isolate);
    let Health { standing, reason, .. } = fusion.health(1);
    assert_eq!(
        (standing, reason, Rule::default_for(&model)),
        (Standing::Isolated, Some(Reason::Operator), Rule::Matrix)
    );
    Ok(())
}

#[test]
fn readings_are_scored_and_smoothed() -> Checked {
    let model = constant()?;
    let readings = [
        (0, Reading::new(Time::from_seconds(1.0), [5.0])),
        (1, Reading::new(Time::from_seconds(2.0), [4.0])),
    ];
    let surprises: Vec<Surprise> = innovations(&model, &readings, 0.0).collect();
    assert!(
        near(surprises[0].innovation, 5.0) && surprises[1].sensor == 1 && surprises[1].degrees == 1
    );

    let mut smoother = Smoother::new(&model);
    readings.iter().try_for_each(|(sensor, reading)| smoother.absorb(*sensor, reading))?;
    assert!(smoother.finish().iter().all(|(_, belief)| near(belief.mean[0], 4.0)));

    let prior = model.prior();
    let Transition { matrix, offset, noise } =
        model.transition(Time::ZERO, Time::from_nanos(7), &prior, &prior)?;
    assert_eq!(prior.predicted(&Transition { matrix, offset, noise }), prior);
    Ok(())
}

#[test]
fn formulas_and_matrices_are_evaluated() -> Checked {
    let formula = Formula::binary(
        Operator::Multiply,
        Formula::unary(Function::Sqrt, Formula::Variable(0)),
        Formula::Time,
    );
    assert_eq!(
        (formula.value(&[4.0], 3.0), formula.value_and_gradient(&[4.0], 3.0).1[0]),
        (6.0, 0.75)
    );
    assert_eq!((formula.degree(), formula.variables(), formula.uses_time()), (None, vec![0], true));
    let mapping = Mapping::formulas(vec![formula]);
    assert_eq!(mapping.value(&[4.0].into(), 3.0), mapping.value_and_jacobian(&[4.0].into(), 3.0).0);

    let matrix = Matrix::from_rows(&[[4.0, 2.0], [2.0, 2.0]]);
    let factor = Cholesky::new(&matrix).ok_or("not definite")?;
    assert!((&factor.inverse() * &matrix - &Matrix::identity(2)).largest() < 1e-12);
    assert!(
        near(wrap_angle(7.0), 7.0 - std::f64::consts::TAU)
            && chi_square_quantile(0.5, limits::STATES) > 1.0
    );
    Ok(())
}

#[test]
fn scenarios_logs_and_messages_are_read() -> Checked {
    let text = "[state]\nnames = ['x']\nmean = 0\ncovariance = 4\n[dynamics]\nmodel = 'random-walk'\n\
        [[sensor]]\nname = 'a'\nmodel = 'position'\nnoise = 1\n\
        [[fault]]\nkind = 'crash'\nsubject = 'a'\nstart = 1\nend = 2\n";
    let scenario = Scenario::parse("test", text, "".as_ref())?.with("state.time", "2")?;
    assert_eq!(
        (scenario.start, scenario.sources[0].has_log()),
        (Some(parse_time("1970-01-01T00:00:02Z")?), false)
    );
    assert!(matches!(scenario.faults[0].kind, FaultKind::Crash { lose_disk: false }));
    assert_eq!(scenario.model.sensors()[0].linearization, Linearization::Extended);
    let Fingerprint { state, dynamics, sensor } = scenario.model.fingerprint(0);
    assert_eq!(
        Fingerprint { state, dynamics, sensor }.difference(&scenario.model.fingerprint(0)),
        None
    );
    assert_eq!(scenario.without("dynamics").err().map(|error| error.line()), Some(None));
    assert_eq!(
        Frame::new(10.0, 20.0).to_local(10.0, 20.0).map(|(east, north)| east.hypot(north)),
        Some(0.0)
    );

    let spec = LogSpec::new("log", Columns::Named(vec!["x".into()]));
    let row = LogReader::new(&spec, Cursor::new("time,x\n3,0.5\n"))?.next().ok_or("no row")??;
    let reading = row.reading?;
    assert_eq!(
        (row.line, &reading.target, reading.missing, &reading.variances),
        (2, &Target::default(), 0, &None)
    );
    let expected =
        v1::Reading { time_ns: Some(3_000_000_000), values: vec![0.5], ..Default::default() };
    assert_eq!(v1::Reading::from(&reading), expected);
    assert!(!millman_proto::DESCRIPTORS.is_empty());
    Ok(())
}
