use fastrand::Rng;

use super::*;
use crate::fixtures::blank_disk;
use crate::map::{DiskMap, Storage};

fn random_request(random: &mut Rng) -> LayoutRequest {
    let sector_bytes = if random.bool() { 512 } else { 4096 };
    // As many small numbers as large ones.
    let mut sectors = |bits: u32| {
        let bits = random.u32(..bits);
        random.u64(..2 << bits) * sector_bytes
    };
    let loaders = [(); 2].map(|()| Extent { offset: sectors(8), len: sectors(12) + 1 });
    let partitions = [(); 7].map(|()| (sectors(16), sectors(13) + sector_bytes));
    let disk_bytes = sectors(18);
    LayoutRequest {
        scheme: if random.bool() { Scheme::Gpt } else { Scheme::Mbr },
        sector_bytes,
        disk_bytes: random.bool().then_some(disk_bytes),
        gpt_entries: (random.u8(..4) == 0).then(|| random.u64(7..=128)),
        loaders: loaders[..random.usize(..=2)].to_vec(),
        partitions: (partitions[..random.usize(1..=7)].iter())
            .map(|&(offset, len)| Placement {
                offset: (random.u8(..3) == 0).then_some(offset),
                len,
            })
            .collect(),
        last_takes_rest: random.bool(),
    }
}

fn follow_advice(request: &mut LayoutRequest, misfit: &Misfit) {
    let advised = misfit.cause.split('"').nth(1).unwrap();
    let (count, unit) = advised.split_at(advised.len() - 1);
    let bytes = count.parse::<u64>().unwrap() << (10 * "BKMGT".find(unit).unwrap());
    match misfit.setting {
        Setting::DiskSize => request.disk_bytes = Some(bytes),
        Setting::LoaderOffset(index) => request.loaders[index].offset = bytes,
        Setting::PartitionOffset(index) => request.partitions[index].offset = Some(bytes),
        Setting::Scheme | Setting::GptEntries => panic!("{misfit:?}"),
    }
}

fn table_for(request: &LayoutRequest) -> NewTable {
    let count = request.partitions.len();
    let (kind, id) = (Guid([1; 16]), Guid([2; 16]));
    match request.scheme {
        Scheme::Mbr => NewTable::Mbr(7, vec![MbrEntry { kind: 0x83, is_bootable: true }; count]),
        Scheme::Gpt => NewTable::Gpt(
            id,
            vec![GptEntry { kind, id, name: "é".into(), is_bootable: true }; count],
        ),
    }
}

#[test]
fn the_advice_leads_to_a_disk_that_reads_back_with_nothing_overlapping() {
    for seed in 0..3000 {
        let mut request = random_request(&mut Rng::with_seed(seed));
        let layout = (0..100).find_map(|_| {
            DiskLayout::new(&request).inspect_err(|misfit| follow_advice(&mut request, misfit)).ok()
        });
        let layout = layout.unwrap_or_else(|| panic!("seed {seed}: {request:?}"));
        let mut disk = blank_disk(layout.bytes);
        layout.write_table(&table_for(&request), &mut disk).unwrap();
        for (_, extent) in &layout.partitions {
            // It tells an MBR's reader the size of the sectors.
            disk.write_at(extent.offset, b"hsqs").unwrap();
        }
        let map = DiskMap::read(&mut disk, Storage::File, request.sector_bytes, 0);
        assert_eq!(map.trouble(), None, "seed {seed}");
        let Ok(read) = map.partitions() else { panic!("seed {seed}: {map:?}") };
        let read: Vec<_> = read.iter().map(|it| (it.number, it.extent)).collect();
        assert_eq!(read, layout.partitions, "seed {seed}");
        for (asked, (_, got)) in request.partitions.iter().zip(&read) {
            assert!(asked.offset.is_none_or(|it| it == got.offset) && got.len >= asked.len);
        }
        let mut taken = request.loaders.clone();
        taken.extend(map.regions().iter().filter_map(|region| match region.owner {
            Owner::Extended(_) => None,
            Owner::Mbr => Some(Extent::between(440, 512)),
            _ => Some(region.extent),
        }));
        taken.sort_by_key(|extent| extent.offset);
        assert!(taken.windows(2).all(|it| it[0].end() <= it[1].offset), "seed {seed}: {taken:?}");
        assert!(taken.iter().all(|it| it.end() <= layout.bytes), "seed {seed}");
    }
}
