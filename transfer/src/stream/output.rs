//! What an archive is written to: a buffered stream that may be compressed.

use std::io::{self, BufWriter, Read, Write};

use super::compression::{Compression, Compressor};
use super::input::BUFFER_BYTES;
use super::interruptible::Interruptible;
use crate::entry::{Body, Reader};
use crate::job::{Job, Named, Result};

pub struct Output<'a> {
    job: &'a Job<'a>,
    name: &'a [u8],
    stream: Compressor<BufWriter<Interruptible<'a, &'a mut dyn Write>>>,
    position: u64,
}

impl<'a> Output<'a> {
    /// `name` is what messages call it.
    pub fn new(
        job: &'a Job<'a>,
        name: &'a [u8],
        stream: &'a mut dyn Write,
        compression: Compression,
    ) -> Result<Self> {
        let stream = BufWriter::with_capacity(BUFFER_BYTES, Interruptible { job, stream });
        Ok(Self {
            job,
            name,
            stream: Compressor::new(stream, compression).named(name)?,
            position: 0,
        })
    }

    /// How many bytes have been written, before compression.
    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.position += bytes.len() as u64;
        self.stream.input().write_all(bytes).named(self.name)
    }

    pub fn write_zeros(&mut self, len: u64) -> Result<()> {
        self.position += len;
        io::copy(&mut io::repeat(0).take(len), self.stream.input()).map(drop).named(self.name)
    }

    /// Writes a regular file's runs of data, one behind the other.
    pub fn write_runs(&mut self, body: &Body, reader: &mut dyn Reader) -> Result<()> {
        let end = self.position + body.data_bytes();
        self.write_chunks(body, reader, None)?;
        // A header has promised the bytes that could not be read.
        self.write_zeros(end - self.position)
    }

    /// Writes all of a regular file, with zeros for its holes.
    pub fn write_contents(&mut self, body: &Body, reader: &mut dyn Reader) -> Result<()> {
        let (Body::File { size, .. }, start) = (body, self.position) else { return Ok(()) };
        self.write_chunks(body, reader, Some(start))?;
        self.write_zeros(start + size - self.position)
    }

    /// With the `start` of the file, each chunk goes at its own offset.
    fn write_chunks(
        &mut self,
        body: &Body,
        reader: &mut dyn Reader,
        start: Option<u64>,
    ) -> Result<()> {
        let mut spare = Vec::new();
        for chunk in body.chunks() {
            let Some(bytes) = reader.borrow_chunk(chunk.clone(), &mut spare)? else { break };
            if let Some(start) = start {
                self.write_zeros(start + chunk.start - self.position)?;
            }
            self.write(bytes)?;
            self.job.count_bytes(bytes.len() as u64)?;
        }
        reader.confirm().map(drop)
    }

    pub fn finish(self) -> Result<()> {
        self.stream.finish().named(self.name)
    }
}
