//! Everything that must outlive a server, and the share of it that each role is given.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use keelfs_base::{Result, about};
use keelfs_disk_driver::UndoLog;
use keelfs_image::Image;
use keelfs_sandbox::Sandbox;
use keelfs_wire::file::ClientId;
use keelfs_wire::wait::Doorbell;
use keelfs_wire::{ControlPage, Limits, Memory, Region, Ring, Service};

use super::Config;
use crate::control::{Attachment, Descriptor, Role};

pub(super) struct Client {
    pub ring: Ring,
    pub bell: Option<Arc<Doorbell>>,
}

impl Client {
    pub fn share(&self, client: ClientId) -> (Attachment, Vec<Descriptor>) {
        let bell = self.bell.clone().map(|bell| Descriptor::Other(bell));
        (
            Attachment { client, has_bell: bell.is_some() },
            [shared(self.ring.region())].into_iter().chain(bell).collect(),
        )
    }
}

pub(super) struct Resources {
    pub image: Arc<Image>,
    pub control_page: ControlPage,
    pub clients: BTreeMap<ClientId, Client>,
    doorbells: [Arc<Doorbell>; 3],
    memory: Memory,
    undo: Option<UndoLog>,
}

impl Resources {
    pub fn create(config: &mut Config) -> Result<Self> {
        let opened = config.opened.take();
        let image =
            opened.map_or_else(|| config.open_image(&Sandbox::OwnProgram).map(Arc::new), Ok)?;
        config.options.is_cut_off = image.is_cut_off();
        let around_image = || {
            let doorbells = [Doorbell::create()?, Doorbell::create()?, Doorbell::create()?];
            io::Result::Ok(Self {
                image,
                control_page: ControlPage::create()?,
                clients: BTreeMap::new(),
                doorbells: doorbells.map(Arc::new),
                memory: Memory::create(Limits { cache_bytes: config.cache_bytes })?,
                undo: config.scratch.then(UndoLog::create).transpose()?,
            })
        };
        around_image().map_err(|error| about("cannot make the servers' shared memory", error))
    }

    pub fn doorbell(&self, service: Service) -> Descriptor {
        Descriptor::Other(self.doorbells[service as usize].clone())
    }

    /// What a new process of the service starts with, in the order that [`Role`] gives.
    pub fn share(&self, service: Service, config: &Config) -> io::Result<(Role, Vec<Descriptor>)> {
        let Memory { cache, disk_ring, block_ring, sessions } = &self.memory;
        let mut given = vec![shared(self.control_page.region())];
        given.extend(Service::ALL.map(|service| self.doorbell(service)));
        given.push(shared(cache));
        let role = match service {
            Service::DiskDriver => {
                let (grant, image) = self.image.grant()?;
                given.push(shared(disk_ring.region()));
                given.extend(image.into_iter().map(|it| Descriptor::Other(Arc::new(it))));
                given.extend(self.undo.as_ref().map(|undo| shared(undo.region())));
                Role::DiskDriver { grant, injection: config.injection }
            }
            Service::BlockServer => {
                given.extend([block_ring.region(), disk_ring.region()].map(shared));
                Role::BlockServer
            }
            Service::FsServer => {
                given.extend([block_ring.region(), sessions].map(shared));
                let (clients, theirs): (_, Vec<_>) =
                    self.clients.iter().map(|(id, client)| client.share(*id)).unzip();
                given.extend(theirs.concat());
                Role::FsServer { options: config.options, clients }
            }
        };
        Ok((role, given))
    }

    /// Puts right what a server may have left half done. It must have been reaped.
    pub fn tidy_after(&self, service: Service) {
        self.control_page.asleep(service).store(0, SeqCst);
        // It may have died owing another server a wake.
        self.doorbells.iter().for_each(|doorbell| doorbell.ring());
        if service == Service::DiskDriver
            && let Err(error) = self.image.check_write_back()
        {
            self.control_page.fail(None, &error);
        }
    }

    /// Loses what a power cut would. Returns how many writes that was, on a scratch image.
    /// No server may be running.
    pub fn cut_power(&mut self, config: &Config) -> Result<Option<u64>> {
        self.memory = Memory::create(Limits { cache_bytes: config.cache_bytes })?;
        // The new rings number their requests from the start again.
        Service::ALL.into_iter().for_each(|service| self.control_page.clear_poison(service));
        let Some(undo) = &self.undo else { return Ok(None) };
        Ok(Some(undo.undo(&mut self.image.disk()?)?))
    }
}

pub(super) fn shared(region: &Region) -> Descriptor {
    Descriptor::Memory(region.clone())
}
