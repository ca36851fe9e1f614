package transfer

import (
	"cmp"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/shirou/gopsutil/v4/process"

	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

// verified returns a function that fetches f from source to sink.
func verified(t testing.TB, f file, source, sink *network.Network) func(dst *os.File) error {
	f.serve(t, source)
	s := file{}.serve(t, sink)
	return func(dst *os.File) error { return s.Fetch(t.Context(), f.from(source), dst) }
}

// bare is like verified, but only copies the file into a stream and out again,
// with buffers of the same size.
func bare(t testing.TB, f file, source, sink *network.Network) func(dst *os.File) error {
	pour := func(w io.Writer, r io.Reader) (int64, error) {
		return io.CopyBuffer(struct{ io.Writer }{w}, struct{ io.Reader }{r}, make([]byte, chunkSize))
	}
	source.Handle("/bare", network.Member, func(s p2p.Stream) {
		defer s.Close()
		if src, err := os.Open(f.path); err == nil {
			defer src.Close()
			_, _ = pour(s, src) // the sink checks the length
		}
	})
	return func(dst *os.File) error {
		s, err := sink.NewStream(t.Context(), source.ID(), "/bare")
		if err != nil {
			return err
		}
		defer s.Close()
		if n, err := pour(dst, s); n != f.size {
			return cmp.Or(err, io.ErrUnexpectedEOF)
		}
		return nil
	}
}

// timed returns how many seconds a download takes.
func timed(t testing.TB, download func(*os.File) error, dst *os.File) float64 {
	start := time.Now()
	if _, err := dst.Seek(0, io.SeekStart); err != nil {
		t.Fatal(err)
	}
	if err := download(dst); err != nil {
		t.Fatal(err)
	}
	return time.Since(start).Seconds()
}

// race runs two downloads by turns, and returns the median time of each. Both
// overwrite one file, because the cost of fresh pages varies several times over
// on a virtual machine, and would drown the difference.
func race(t testing.TB, a, b func(*os.File) error, dst *os.File) (secondsA, secondsB float64) {
	var as, bs []float64
	for range 5 {
		as, bs = append(as, timed(t, a, dst)), append(bs, timed(t, b, dst))
	}
	slices.Sort(as)
	slices.Sort(bs)
	return as[2], bs[2]
}

// growth returns by how many megabytes resident memory peaks while f runs.
func growth(t testing.TB, f func()) float64 {
	resident := func() float64 {
		info, err := (&process.Process{Pid: int32(os.Getpid())}).MemoryInfo()
		if err != nil {
			t.Error(err)
			return 0
		}
		return float64(info.RSS) / 1e6
	}
	debug.FreeOSMemory()
	before := resident()
	peak, done := before, make(chan struct{})
	var sampler sync.WaitGroup
	sampler.Go(func() {
		for {
			select {
			case <-time.After(10 * time.Millisecond):
				peak = max(peak, resident())
			case <-done:
				return
			}
		}
	})
	f()
	close(done)
	sampler.Wait()
	return peak - before
}

// BenchmarkTransfer moves 1 GB over loopback. The memory is that of both hosts.
func BenchmarkTransfer(b *testing.B) {
	f, source := newFile(b, 1e9), nettest.Start(b, network.Config{})
	sink := nettest.Join(b, source, network.Worker)
	fetch, pour, dst := verified(b, f, source, sink), bare(b, f, source, sink), scratch(b)
	for b.Loop() {
		b.ReportMetric(growth(b, func() { timed(b, fetch, dst) }), "MB-growth")
		ours, baseline := race(b, fetch, pour, dst)
		b.ReportMetric(baseline/ours, "of-bare-stream")
		b.ReportMetric(1/ours, "GB/s")
		b.ReportMetric(1/baseline, "bare-GB/s")
	}
}

// BenchmarkRelay moves 256 MB between two members through a gateway, all three
// on this machine's processors.
func BenchmarkRelay(b *testing.B) {
	f, source := newFile(b, 256e6), nettest.Start(b, network.Config{})
	direct := verified(b, f, source, nettest.Join(b, source, network.Worker))
	hiddenSource, hiddenSink := relayed(b)
	viaRelay := verified(b, f, hiddenSource, hiddenSink)
	for b.Loop() {
		ours, baseline := race(b, viaRelay, direct, scratch(b))
		b.ReportMetric(baseline/ours, "of-direct")
		b.ReportMetric(0.256/ours, "GB/s")
		b.ReportMetric(0.256/baseline, "direct-GB/s")
	}
}

// BenchmarkLongLink moves 64 MB over a simulated 200 Mbit/s with a round trip of
// 100 ms, on a new connection each time. synctest takes no benchmark, so the
// simulation runs in a test of its own process.
func BenchmarkLongLink(b *testing.B) {
	for b.Loop() {
		out, err := exec.Command(os.Args[0], "-test.run=^TestOneTransferFillsALongLink$", "-test.v", "-long-link-size=64000000").Output()
		var ours, baseline float64
		_, report, _ := strings.Cut(string(out), "Mbit/s:")
		if _, scanErr := fmt.Sscanf(report, " fetch %f, bare stream %f", &ours, &baseline); err != nil || scanErr != nil {
			b.Fatalf("%v\n%s", cmp.Or(err, scanErr), out)
		}
		b.ReportMetric(ours/baseline, "of-bare-stream")
		b.ReportMetric(ours, "Mbit/s")
		b.ReportMetric(baseline, "bare-Mbit/s")
	}
}

var longLinkSize = flag.Int64("long-link-size", 24e6, "bytes to send over the simulated long link")

func TestOneTransferFillsALongLink(t *testing.T) {
	f := newFile(t, *longLinkSize)
	speed := func(way func(testing.TB, file, *network.Network, *network.Network) func(*os.File) error) (mbits float64) {
		synctest.Test(t, func(t *testing.T) {
			hosts := simulate(t, 2, nettest.Link{BitsPerSecond: 200 * nettest.Mbit, Latency: 25 * time.Millisecond})
			download := way(t, f, hosts[0], hosts[1])
			time.Sleep(time.Second)
			mbits = float64(f.size) * 8 / nettest.Mbit / timed(t, download, scratch(t))
		})
		return mbits
	}
	ours := speed(verified)
	t.Logf("Mbit/s: fetch %f, bare stream %f", ours, speed(bare))
	// A window stuck at 1 MB would give under 80, even without slow start.
	if ours < 80 {
		t.Errorf("got %.0f Mbit/s of simulated time", ours)
	}
}
