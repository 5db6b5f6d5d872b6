use super::*;

const BLOCK_BYTES: usize = 1024;
const FIXED: [Strategy; 4] = [Strategy::Direct, Strategy::Rdor, Strategy::Crr, Strategy::Chain];
const IDLE: Strain = Strain { runs: 100.0, slowness: 1.0 };

fn situation(code: Code, wanted: u8, local: Option<u8>, missing: &[u8]) -> Situation {
    let burden = Burden { sending: IDLE, receiving: IDLE };
    let is_helper = |column: &u8| Some(*column) != local && !missing.contains(column);
    let columns = (0..code.columns() as u8).filter(is_helper);
    let helpers = columns.map(|column| Helper { column, burden }).collect();
    Situation {
        wanted,
        zeroes: ColumnSet::default(),
        local,
        target: burden,
        helpers,
        is_early: false,
    }
}

/// Two units of every column.
fn codeword(code: Code, zeroes: ColumnSet, rng: &mut fastrand::Rng) -> Vec<Vec<u8>> {
    let mut columns = vec![vec![0; 2 * code.unit_bytes()]; code.columns()];
    let (data, parity) = columns.split_at_mut(code.data_columns());
    data.iter_mut().zip(0..).filter(|it| !zeroes.contains(it.1)).for_each(|it| rng.fill(it.0));
    let data: Vec<&[u8]> = data.iter().map(|column| &column[..]).collect();
    code.encode(&data, &mut parity.iter_mut().map(|it| &mut it[..]).collect::<Vec<_>>()).unwrap();
    columns
}

/// Runs every step, and checks the target's result. Gives what each helper sent, and to whom.
fn execute(plan: &Plan, columns: &[Vec<u8>]) -> Vec<(usize, Vec<u8>)> {
    let (recipe, mut sent) = (&plan.recipe, Vec::<(usize, Vec<u8>)>::new());
    let noise = vec![0xA5; columns[0].len()];
    for at in 0..=recipe.helpers.len() {
        let (step, column) = (plan.step(at), recipe.helpers.get(at).or(recipe.local.as_ref()));
        let own = column.map_or(&noise, |&column| &columns[usize::from(column)]);
        let inputs: Vec<&[u8]> = step.inputs.iter().map(|it| &sent[it.from].1[..]).collect();
        assert!(step.inputs.iter().all(|it| sent[it.from].0 == at));
        let mut result = vec![0x5A; 2 * step.bytes_per_unit()];
        if step.to.is_some() {
            step.run(own, &inputs, &mut result);
        } else {
            result.copy_from_slice(own);
            step.run_in_place(&mut result, &inputs, &mut noise.clone());
        }
        assert_eq!(
            2 * plan.traffic()[at].received,
            inputs.iter().map(|it| it.len()).sum::<usize>()
        );
        match step.to {
            Some(to) => sent.push((to, result)),
            None => assert!(result == columns[usize::from(recipe.wanted)], "wrong: {recipe:?}"),
        }
    }
    sent
}

/// The blocks per unit that are read, sent in all, and sent to the row parity as it rebuilds `lost`.
fn blocks(code: Code, strategy: Strategy, lost: u8) -> [usize; 3] {
    let job = situation(code, lost, Some(code.data_columns() as u8), &[lost]);
    let plan = Planner::new(code).choose(strategy, job).unwrap();
    let columns = codeword(code, ColumnSet::default(), &mut fastrand::Rng::with_seed(lost.into()));
    let sent = execute(&plan, &columns);
    let read = (0..=sent.len()).map(|at| {
        let step = plan.step(at);
        let own = step.sums.iter().flatten().filter(|operand| operand.input.is_none());
        own.map(|it| it.block).collect::<std::collections::BTreeSet<_>>().len() * step.block_bytes
    });
    let per_unit = |part: &(usize, Vec<u8>)| part.1.len() / 2;
    let into_target: usize = sent.iter().filter(|part| part.0 == sent.len()).map(per_unit).sum();
    [read.sum(), sent.iter().map(per_unit).sum(), into_target].map(|bytes| bytes / BLOCK_BYTES)
}

#[test]
fn blocks_per_unit_match_the_documented_table_for_every_lost_column() {
    for (code, expected) in [
        ("rdp:4+2", [[16, 12, 12], [12, 9, 9], [16, 12, 8], [16, 12, 4]]),
        ("rdp:6+2", [[36, 30, 30], [27, 22, 22], [36, 30, 12], [36, 30, 6]]),
    ] {
        let code: Code = code.parse().unwrap();
        for lost in 0..code.data_columns() as u8 {
            assert_eq!(FIXED.map(|it| blocks(code, it, lost)), expected, "{code}, column {lost}");
        }
    }
}

#[test]
fn every_plan_rebuilds_any_column_from_whatever_is_left() {
    let seed = 0x91a5;
    println!("seed {seed}");
    let mut rng = fastrand::Rng::with_seed(seed);
    let codes = "rdp:2+2 rdp:3+2 rdp:4+2 rdp:6+2 rdp:12+2 rs:2+1 rs:4+2 rs:6+3 rs:12+4 copies:3";
    for code in codes.split(' ').map(|name| name.parse::<Code>().unwrap()) {
        let mut planner = Planner::new(code);
        for _ in 0..60 {
            let mut order: Vec<u8> = (0..code.columns() as u8).collect();
            rng.shuffle(&mut order);
            let (missing, left) = order.split_at(rng.usize(..=code.parity_columns()));
            let local = left.last().copied().filter(|_| rng.bool() && order.len() > 1);
            let mut job = situation(code, order[0], local, missing);
            let odds = rng.u8(..4);
            job.zeroes = (0..code.data_columns() as u8).filter(|_| rng.u8(..4) < odds).collect();
            for Helper { burden, .. } in &mut job.helpers {
                burden.sending =
                    Strain { runs: 100.0 * rng.f64(), slowness: 1.0 + 4.0 * rng.f64() };
                burden.receiving.runs = 300.0 * rng.f64();
            }
            let columns = codeword(code, job.zeroes, &mut rng);
            for strategy in FIXED.into_iter().chain([Strategy::Auto]) {
                execute(&planner.choose(strategy, job.clone()).expect("k are left"), &columns);
            }
        }
    }
}

#[test]
fn only_rdor_falls_back() {
    for (code, wanted, missing) in
        [("rdp:4+2", 0, &[0, 1][..]), ("rdp:4+2", 5, &[5]), ("rs:4+2", 0, &[0])]
    {
        let code = code.parse().unwrap();
        let choose = |it| Planner::new(code).choose(it, situation(code, wanted, None, missing));
        let shapes = FIXED.map(|strategy| choose(strategy).unwrap().recipe.shape);
        assert_eq!(shapes, [Shape::Direct, Shape::Direct, Shape::Crr, Shape::Chain], "{code}");
    }
}

#[test]
fn auto_does_without_any_one_slow_helper() {
    let code = "rdp:4+2".parse().unwrap();
    // With nothing missing, the slow one may be the holder of a column that could be copied.
    for (local, missing) in [(Some(4), &[0][..]), (None, &[4])] {
        for slow in 0..4 {
            let mut job = situation(code, 0, local, missing);
            job.helpers[slow].burden.sending.slowness = 10.0;
            let column = job.helpers[slow].column;
            let recipe = &Planner::new(code).choose(Strategy::Auto, job).unwrap().recipe;
            assert!(!recipe.helpers.contains(&column), "{recipe:?}");
        }
    }
}

#[test]
fn auto_leaves_rdor_only_for_a_clear_gain() {
    let shape = |code: &str, change: fn(&mut Situation)| {
        let code = code.parse().unwrap();
        let mut job = situation(code, 0, Some(4), &[0]);
        change(&mut job);
        Planner::new(code).choose(Strategy::Auto, job).unwrap().recipe.shape
    };
    assert_eq!(shape("rdp:4+2", |job| job.target.receiving.runs *= 1.5), Shape::Rdor);
    assert_eq!(shape("rdp:4+2", |job| job.target.receiving.runs *= 4.0), Shape::Chain);
    // A target that helps nobody is the only one, unless the others have yet to ask.
    assert_eq!(shape("rdp:4+2", |job| job.target.sending.runs = 0.0), Shape::Chain);
    let early = |job: &mut Situation| (job.target.sending.runs, job.is_early) = (0.0, true);
    assert_eq!(shape("rdp:4+2", early), Shape::Rdor);
    assert_eq!(shape("rs:4+2", early), Shape::Chain);
}

#[test]
fn recipes_that_cannot_work_are_refused() {
    let mut planner = Planner::new("rdp:4+2".parse().unwrap());
    let (shape, zeroes) = (Shape::Chain, ColumnSet::default());
    let good = Recipe { shape, wanted: 0, zeroes, helpers: vec![1, 2, 3], local: Some(4) };
    assert!(planner.plan(good.clone()).is_some());
    for bad in [
        Recipe { wanted: 6, ..good.clone() },
        Recipe { local: None, ..good.clone() },
        Recipe { local: Some(200), ..good.clone() },
        Recipe { helpers: vec![1, 2, 3, 3], ..good.clone() },
        Recipe { helpers: vec![1, 2, 3, 9], ..good.clone() },
        Recipe { zeroes: [1].into_iter().collect(), ..good.clone() },
        Recipe { zeroes: [5].into_iter().collect(), ..good.clone() },
        Recipe { shape: Shape::Rdor, ..good.clone() },
    ] {
        assert!(planner.plan(bad.clone()).is_none(), "{bad:?}");
    }
}
