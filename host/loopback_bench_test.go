package host

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	pubsub "github.com/libp2p/go-libp2p-pubsub"
	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/sdk"
)

func loopbackCluster(t testing.TB) *cluster {
	c := &cluster{t: t, weights: 1024}
	c.gateway = c.add("gateway")
	return c
}

func median[T time.Duration | float64](samples []T) T {
	slices.Sort(samples)
	return samples[len(samples)/2]
}

// BenchmarkPlacement times a job from its submission until it holds 8 leases.
// The workers' window lies within the scheduler's, so only that is taken off.
func BenchmarkPlacement(b *testing.B) {
	c := loopbackCluster(b)
	c.workers(32)
	s := c.add("scheduler")
	gossip := bareGossip(b, 32)
	place := func() time.Duration {
		start := time.Now()
		j := c.run(s, "count = 8")
		for j.view().State != scheduler.Running {
			time.Sleep(200 * time.Microsecond)
		}
		elapsed := time.Since(start) - auction.Window
		_, err := s.api.Scheduler.Cancel(j.id)
		require.NoError(b, err)
		return elapsed
	}
	for b.Loop() {
		var ours, bare []time.Duration
		for range 21 {
			time.Sleep(100 * time.Millisecond)
			bare = append(bare, gossip())
			ours = append(ours, place())
		}
		b.ReportMetric(float64(median(ours))/float64(median(bare)), "x-gossip")
		b.ReportMetric(median(ours).Seconds()*1000, "placement-ms")
		b.ReportMetric(median(bare).Seconds()*1000, "gossip-ms")
		b.ReportMetric((auction.Gather+auction.Window).Seconds()*1000, "windows-ms")
	}
}

// bareGossip returns a function that times one message through a hub to plain
// libp2p hosts, and a byte back from each on a stream that is already open.
func bareGossip(b *testing.B, count int) func() time.Duration {
	ctx, replies := b.Context(), make(chan struct{}, count)
	var hub, sender peer.AddrInfo
	var topic *pubsub.Topic
	for i := range count + 2 {
		h, err := libp2p.New(libp2p.ListenAddrStrings(nettest.Loopback), libp2p.ResourceManager(&p2p.NullResourceManager{}))
		require.NoError(b, err)
		b.Cleanup(func() { h.Close() })
		router, err := pubsub.NewFloodSub(ctx, h)
		require.NoError(b, err)
		joined, err := router.Join("bare")
		require.NoError(b, err)
		messages, err := joined.Subscribe()
		require.NoError(b, err)
		self := peer.AddrInfo{ID: h.ID(), Addrs: h.Addrs()}
		if i == 0 {
			hub = self
			continue
		}
		require.NoError(b, h.Connect(ctx, hub))
		if i == 1 {
			sender, topic = self, joined
			h.SetStreamHandler("/reply", func(s p2p.Stream) {
				for _, err := s.Read([]byte{0}); err == nil; _, err = s.Read([]byte{0}) {
					replies <- struct{}{}
				}
			})
			continue
		}
		require.NoError(b, h.Connect(ctx, sender))
		stream, err := h.NewStream(ctx, sender.ID, "/reply")
		require.NoError(b, err)
		go func() {
			for _, err := messages.Next(ctx); err == nil; _, err = messages.Next(ctx) {
				_, _ = stream.Write([]byte{1})
			}
		}()
	}
	time.Sleep(2 * time.Second)
	return func() time.Duration {
		start := time.Now()
		require.NoError(b, topic.Publish(ctx, make([]byte, 400)))
		for range count {
			<-replies
		}
		return time.Since(start)
	}
}

// replica makes a worker's tasks serve handler, and sends on the URL of each.
func replica(handler http.HandlerFunc, urls chan<- string) func(*node) {
	return func(n *node) {
		n.command = func(ctx context.Context, task sdk.Task) error {
			l, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", task.Port))
			if err != nil {
				return err
			}
			server := &http.Server{Handler: handler}
			defer context.AfterFunc(ctx, func() { server.Close() })()
			urls <- "http://" + l.Addr().String()
			return server.Serve(l)
		}
	}
}

func BenchmarkServe(b *testing.B) {
	c, urls := loopbackCluster(b), make(chan string, 1)
	c.add("worker", replica(func(w http.ResponseWriter, _ *http.Request) {
		time.Sleep(10 * time.Millisecond)
		_, _ = w.Write(make([]byte, 1024))
	}, urls))
	j := c.submit(c.add("scheduler"), "kind = 'serve'\n[workers]\nexecutor = 'sleeper'")
	tunnelled := j.await("was ready", func(v jobs.View) bool { return v.Tasks != nil && v.Tasks.Done == 1 }).URL
	direct := <-urls
	client := http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 16}}
	rate := func(url string) float64 {
		var answered atomic.Int64
		var clients sync.WaitGroup
		start := time.Now()
		for range 16 {
			clients.Go(func() {
				for time.Since(start) < 250*time.Millisecond {
					resp, err := client.Get(url)
					if err != nil {
						b.Error(err)
						return
					}
					if n, _ := io.Copy(io.Discard, resp.Body); resp.Body.Close() == nil && n == 1024 {
						answered.Add(1)
					}
				}
			})
		}
		clients.Wait()
		return float64(answered.Load()) / time.Since(start).Seconds()
	}
	for b.Loop() {
		var ratios, bare []float64
		for i := range 61 { // in short turns, because a machine's speed drifts
			bare = append(bare, rate(direct))
			ratios = append(ratios, rate(tunnelled)/bare[i])
		}
		b.ReportMetric(median(ratios), "of-direct")
		b.ReportMetric(median(bare), "direct-req/s")
	}
}
