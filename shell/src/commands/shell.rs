//! Commands about the shell itself.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::arguments::{Arguments, Dashes, parse_as};
use crate::call::Call;
use crate::command::{Command, MANY};
use crate::outcome::{Outcome, Stop, invalid, shown, status, usage};
use crate::state::Shell;
use crate::text::mode;

pub const TRUE: Command =
    Command::new("true", "", |_, _| Ok(())).about("Succeed.").dashes(Dashes::Never);

pub const COLON: Command = TRUE.called(":");

pub const FALSE: Command = Command::new("false", "", fail).about("Fail.").dashes(Dashes::Never);

fn fail(call: &mut Call, _: &Arguments) -> Outcome {
    call.status = status::FAILURE;
    Ok(())
}

pub const EXIT: Command = Command::new("exit", "[STATUS]", exit)
    .about("Leave the shell, with STATUS or that of the last command.")
    .dashes(Dashes::Never);

fn exit(call: &mut Call, arguments: &Arguments) -> Outcome {
    let status = match arguments.operands[..] {
        [] => Some(call.shell.state.last_status),
        [status] => status.to_str().and_then(|text| text.parse().ok()),
        _ => None,
    };
    // A script that meant to stop here must stop, also if it says so badly.
    if status.is_none() {
        call.warn("the status must be one number from 0 to 255")?;
    }
    Err(Stop::Exit(status.unwrap_or(status::USAGE)))
}

pub const SLEEP: Command = Command::new("sleep", "NUMBER[s|m|h|d]...", sleep)
    .about("Wait for the sum of the times, which may have fractions.")
    .operands(1, MANY);

fn sleep(call: &mut Call, arguments: &Arguments) -> Outcome {
    let seconds = |text: &str| {
        let units = [("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86_400.0), ("", 1.0)];
        let (number, factor) =
            units.iter().find_map(|(unit, factor)| Some((text.strip_suffix(unit)?, factor)))?;
        Some(number.parse::<f64>().ok().filter(|number| *number >= 0.0)? * factor)
    };
    let times = arguments.operands.iter().map(|operand| parse_as(operand, "time", seconds));
    call.sleep(Duration::try_from_secs_f64(times.sum::<Outcome<f64>>()?).unwrap_or(Duration::MAX))
}

pub const TIME: Command = Command::new("time", "PIPELINE", time)
    .about("Run a pipeline, and print how long it took to standard error.")
    .dashes(Dashes::BeforeOperands)
    .operands(1, MANY);

fn time(call: &mut Call, arguments: &Arguments) -> Outcome {
    call.status = timed(call.shell, |shell| shell.run_wrapped(&arguments.operands))?;
    Ok(())
}

/// Processor time is left out: most of it is the servers'.
pub fn timed(shell: &mut Shell, work: impl FnOnce(&mut Shell) -> Outcome<u8>) -> Outcome<u8> {
    let start = Instant::now();
    let status = work(shell)?;
    let milliseconds = start.elapsed().as_millis();
    let (minutes, rest) = (milliseconds / 60_000, milliseconds % 60_000);
    shell.tell(format_args!("real\t{minutes}m{}.{:03}s", rest / 1000, rest % 1000));
    Ok(status)
}

pub const WAIT: Command = Command::new("wait", "[%JOB]...", wait).about(
    "Wait for all background jobs and succeed, or for the given ones and take the last one's\n\
     status. $! is the newest job.",
);

pub fn job_number(operand: &Path) -> Option<u64> {
    operand.to_str()?.strip_prefix('%')?.parse().ok()
}

fn wait(call: &mut Call, arguments: &Arguments) -> Outcome {
    if arguments.operands.is_empty() {
        for job in call.shell.jobs.own() {
            call.shell.wait_for_job(job)?;
        }
    }
    for operand in &arguments.operands {
        let job = job_number(operand).ok_or_else(|| invalid("job", operand))?;
        let ended = call.shell.wait_for_job(job)?;
        if ended.is_none() {
            call.warn(format_args!("%{job}: no such job"))?;
        }
        call.status = ended.unwrap_or(status::NOT_FOUND);
    }
    Ok(())
}

pub const SET: Command = Command::new("set", "[-eux] [-o NAME]", set)
    .about(
        "Change how the shell runs, or list the variables. + instead of - turns a setting off.\n  \
         -e, -o errexit  stop at a failure that nothing tests\n  \
         -u, -o nounset  make a variable that is not set an error\n  \
         -x, -o xtrace   print each command to standard error before it runs\n  \
         -o pipefail     fail a pipeline if any of its stages fails",
    )
    .dashes(Dashes::Never);

fn set(call: &mut Call, arguments: &Arguments) -> Outcome {
    if arguments.operands.is_empty() {
        return list_variables(call);
    }
    let mut settings = call.shell.state.settings;
    let mut words = arguments.operands.iter().map(|word| shown(word).to_string());
    while let Some(word) = words.next() {
        if word == "--" && words.len() == 0 {
            break;
        }
        let Some(letters) = word.strip_prefix(['-', '+']).filter(|rest| !rest.is_empty()) else {
            return usage("positional parameters are not supported");
        };
        for letter in letters.chars() {
            let name = if letter == 'o' { words.next() } else { None };
            let setting = match (letter, name.as_deref()) {
                ('e', _) | (_, Some("errexit")) => &mut settings.stop_on_failure,
                ('u', _) | (_, Some("nounset")) => &mut settings.refuse_unset,
                ('x', _) | (_, Some("xtrace")) => &mut settings.print_commands,
                (_, Some("pipefail")) => &mut settings.pipefail,
                (_, Some(name)) => return usage(format!("unknown setting '{name}'")),
                (_, None) => return usage(format!("unknown setting in '{word}'")),
            };
            *setting = word.starts_with('-');
        }
    }
    call.shell.state.settings = settings;
    Ok(())
}

/// In a form that sh reads back.
fn list_variables(call: &mut Call) -> Outcome {
    for (name, value) in BTreeMap::from_iter(call.shell.state.variables.clone()) {
        let value = call.name(value);
        let value = Vec::from_iter(value.split(|byte| *byte == b'\'')).join(&br#"'"'"'"#[..]);
        call.write_name(name, "='")?;
        call.write(&value)?;
        call.write(b"'\n")?;
    }
    Ok(())
}

pub const UMASK: Command = Command::new("umask", "[MODE]", umask)
    .about("Show or set the permissions that new files do not get.")
    .operands(0, 1);

fn umask(call: &mut Call, arguments: &Arguments) -> Outcome {
    let current = call.session.umask();
    let Some(operand) = arguments.operands.first() else { return writeln!(call, "{current:04o}") };
    let mask = parse_as(operand, "mode", |text| {
        let bits = mode::apply(text, !current & 0o777, false, 0)?;
        Some(if text.starts_with(|first: char| first.is_ascii_digit()) { bits } else { !bits })
    })?;
    call.session.set_umask(mask & 0o777);
    Ok(())
}
