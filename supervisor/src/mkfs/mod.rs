//! `keelfs mkfs`: plan a volume, write it empty, and have the servers fill it.

mod args;
mod plan;
mod target;
mod xv6;

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::process::ExitCode;

use keelfs_fs_server::Options;
use keelfs_shell::transfer::{self, Source, Transfer};
use keelfs_wire::file::Node;
use keelfs_wire::{Credentials, Errno, Fault, Limits, Result};

pub(crate) use args::{Format, MkfsArgs, Size};

use crate::output::{about, complain, printable};
use crate::suite::{Config, StopRequest, Suite};
use crate::{cli, log, signals};
use plan::{Plan, Room};
use target::Target;

const DEFAULT_BYTES: u64 = 1 << 30;

pub(crate) fn mkfs(args: MkfsArgs) -> Result<ExitCode> {
    // Opening a FIFO can wait for ever, so until then a signal simply ends the process.
    let source = args.from.as_deref().map(Source::open).transpose().map_err(explain)?;
    let stop = StopRequest::default();
    let on_signal = stop.clone();
    signals::on_stop(move || on_signal.make())?;
    build(&args, source, &stop).map(|()| ExitCode::SUCCESS)
}

/// Makes an empty ext4 image of the default size, where there is no file.
pub(crate) fn create_image(path: &Path) -> Result<()> {
    let args = MkfsArgs { image: path.to_owned(), ..MkfsArgs::default() };
    build(&args, None, &StopRequest::default())?;
    // It is made to be opened at once, whatever the umask.
    let mode = path.metadata()?.mode();
    if mode & 0o600 != 0o600 {
        fs::set_permissions(path, Permissions::from_mode(mode | 0o600))?;
    }
    Ok(())
}

pub(crate) fn build(args: &MkfsArgs, mut source: Option<Source>, stop: &StopRequest) -> Result<()> {
    let name = printable(&args.image);
    let epoch = cli::epoch()?;
    let mut target = Target::open(args)?;
    source.iter_mut().try_for_each(|source| target.exclude_from(source))?;
    let room = choose_room(args, &target, source.as_mut(), stop)?;
    let plan = Plan::new(args, epoch, room).map_err(|fault| about(name, fault))?;
    target.format(&plan, epoch.is_some(), stop)?;
    let Some(source) = source else { return target.keep() };

    let (image, part) = target.location();
    let config = Config {
        part,
        opened: target.opened(),
        cache_bytes: args.cache.unwrap_or(Limits::DEFAULT_CACHE_BYTES),
        options: Options { building: true, epoch, ..Options::default() },
        stop_request: stop.clone(),
        ..Config::new(image)
    };
    let (fault, left) = match fill(config, source, args.root_owned) {
        Ok(Ok(())) => return target.keep(),
        Ok(Err(fault)) if fault.errno() == Errno::ENOSPC && !target.would_replace() => {
            (fault, target.keep().map(|()| "is clean, but incomplete"))
        }
        Ok(Err(fault)) | Err(fault) => (fault, target.abandon()),
    };
    log::flush();
    complain(crate::limits::name_limit(fault.clone()));
    Err(Fault::new(Errno::EIO, format_args!("{name} {}", left?)))
}

fn choose_room(
    args: &MkfsArgs,
    target: &Target<'_>,
    source: Option<&mut Source>,
    stop: &StopRequest,
) -> Result<Room> {
    let size = args.size.unwrap_or(match target.old_bytes() {
        Some(bytes) if target.is_in_place() => Size::Bytes(bytes),
        _ if source.is_some() => Size::Auto,
        Some(bytes @ 1..) => Size::Bytes(bytes),
        _ => Size::Bytes(args.format.xv6_variant().map_or(DEFAULT_BYTES, xv6::usual_bytes)),
    });
    // In place there is no way back, so a damaged archive has to show before the first write.
    let tree = source
        .filter(|_| size == Size::Auto || target.is_in_place())
        .map(|source| source.measure(plan::measuring_block_bytes(args), &|| stop.is_made()));
    let tree = tree.transpose().map_err(explain)?.unwrap_or_default();
    match size {
        Size::Auto => Ok(Room::For(tree)),
        Size::Bytes(bytes) if tree.data_bytes > bytes => {
            let (name, needed) = (printable(&args.image), tree.data_bytes);
            let cause = format_args!("{needed} bytes of files would run out of blocks in {bytes}");
            Err(about(name, Fault::new(Errno::ENOSPC, cause)))
        }
        Size::Bytes(bytes) => Ok(Room::Bytes(bytes)),
    }
}

/// The inner result is the copy's. If the outer one is `Ok`, the volume is clean and durable.
fn fill(config: Config, source: Source, root_owned: bool) -> Result<Result<()>> {
    let stop = config.stop_request.clone();
    let suite = Suite::start(config)?;
    let session = suite.session()?;
    let mut channel = libfs::raw::channel(&session)?;
    let transfer = Transfer {
        channel: &mut channel,
        cwd: Node::Root,
        caller: Credentials::default(),
        root_owned,
        progress: true,
        interrupted: &|| stop.is_made(),
        report: &mut |line| complain(line),
    };
    let copied = transfer.fill(source).map(drop).map_err(explain);
    suite.stop().map(|_| copied)
}

fn explain(error: transfer::Error) -> Fault {
    let errno = match &error {
        transfer::Error::Stopped { fault, .. } => fault.errno(),
        transfer::Error::Interrupted => Errno::EINTR,
        transfer::Error::Incomplete { .. } => Errno::EIO,
    };
    Fault::new(errno, error)
}
