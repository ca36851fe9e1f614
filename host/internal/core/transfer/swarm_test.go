package transfer

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

func TestThePiecesHashesMakeUpTheDigest(t *testing.T) {
	for _, size := range []int64{leastPiece + 1, 2 * leastPiece, 5*leastPiece + 1024, 7*leastPiece - 1, maxPieces*leastPiece + 17<<10} {
		f, c := newFile(t, size), cutting(size)
		hashes, err := c.hashPieces(bytes.NewReader(f.bytes(t)))
		require.NoError(t, err)
		require.True(t, c.vouch(hashes, f.digest), size)
		require.LessOrEqual(t, len(hashes), maxPieces)
		hashes[1][0]++
		require.False(t, c.vouch(hashes, f.digest))
	}
}

// metered fetches, and returns the bytes that crossed a link and the time taken.
func (f file) metered(t *testing.T, s *Service, dst *os.File, sources ...*network.Network) (int64, time.Duration) {
	req, start := f.from(sources...), time.Now()
	req.Meter, req.Resume = new(Meter), true
	if err := s.Fetch(t.Context(), req, dst); err != nil || !bytes.Equal(file{path: dst.Name()}.bytes(t), f.bytes(t)) || req.Meter.Left.Load() != 0 {
		t.Errorf("the copy differs, with %d bytes to go; error %v", req.Meter.Left.Load(), err)
	}
	return req.Meter.Moved.Load(), time.Since(start)
}

func TestReceiversPassPiecesOnWhileTheyFetch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, hosts := newFile(t, 8<<20), simulate(t, 6, nettest.Link{BitsPerSecond: 8 * nettest.Mbit, Latency: 5 * time.Millisecond})
		origin := f.serve(t, hosts[0])
		var all sync.WaitGroup
		for _, n := range hosts[1:] {
			dst := scratch(t)
			s := New(n, func(peer.ID, string, string) (*os.File, error) {
				if hash, _, _ := Hash(io.NewSectionReader(dst, 0, f.size)); hash != f.digest {
					return nil, errors.New("not yet")
				}
				return os.Open(dst.Name())
			})
			t.Cleanup(s.Close)
			all.Go(func() {
				// One copy takes 8.4 s, so five from the origin would take 42.
				if _, took := f.metered(t, s, dst, hosts...); took > 19*time.Second {
					t.Errorf("took %v of simulated time", took)
				}
			})
		}
		all.Wait()
		rate, relayed := origin.Uplink()
		require.InEpsilon(t, 1e6, rate, 0.3)
		require.False(t, relayed)
	})
}

func TestAHolderThatIsWrongDeadOrSlowCostsOnlyItsPiece(t *testing.T) {
	for name, send := range map[string]func(p2p.Stream){
		"wrong": func(s p2p.Stream) { _, _ = s.Write(make([]byte, leastPiece)) },
		"dead":  func(s p2p.Stream) { _, _ = io.Copy(io.Discard, s) },
		"slow": func(s p2p.Stream) {
			for _, err := s.Write([]byte{0}); err == nil; _, err = s.Write([]byte{0}) {
				time.Sleep(time.Second)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				f, hosts := newFile(t, 4<<20), simulate(t, 3, nettest.Link{BitsPerSecond: 100 * nettest.Mbit})
				hashes, err := cutting(f.size).hashPieces(bytes.NewReader(f.bytes(t)))
				require.NoError(t, err)
				hosts[1].Handle(Protocol, network.Member, func(s p2p.Stream) {
					defer s.Close()
					var a ask
					if network.ReadMessage(s, &a) == nil && network.WriteMessage(s, offer{Size: f.size, Paced: true, Piece: &a.Pieces[0], Hashes: hashes}) == nil {
						send(s)
					}
				})
				f.serve(t, hosts[2])
				moved, took := f.metered(t, file{}.serve(t, hosts[0]), scratch(t), hosts[1:]...)
				require.LessOrEqual(t, moved, f.size+lanes*leastPiece)
				require.Less(t, took, 2*time.Second)
			})
		})
	}
}

func TestHoldersOfTheFirstReleaseSendTheWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, hosts := newFile(t, 2<<20), simulate(t, 3, nettest.Link{})
		f.serveBadly(t, hosts[1], func(s p2p.Stream, rest []byte) { _, _ = s.Write(rest) })
		file{}.serve(t, hosts[2])
		moved, took := f.metered(t, file{}.serve(t, hosts[0]), scratch(t), hosts[2], hosts[1])
		require.Equal(t, f.size, moved)
		require.Less(t, took, 2*time.Second)
	})
}

func TestAnInterruptedFetchResumes(t *testing.T) {
	for holders := 1; holders <= 2; holders++ {
		synctest.Test(t, func(t *testing.T) {
			f, hosts := newFile(t, 8<<20), simulate(t, 1+holders, nettest.Link{BitsPerSecond: 16 * nettest.Mbit})
			for _, n := range hosts[1:] {
				f.serve(t, n)
			}
			s, dst := file{}.serve(t, hosts[0]), scratch(t)
			ctx, cancel := context.WithTimeout(t.Context(), 3500*time.Millisecond)
			defer cancel()
			require.ErrorIs(t, s.Fetch(ctx, f.from(hosts[1:]...), dst), context.DeadlineExceeded)
			moved, _ := f.metered(t, s, dst, hosts[1:]...)
			require.Less(t, moved, f.size/2)
		})
	}
}

func TestPiecesNeedTheScopeEvenFromAHostThatStillFetches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, hosts := newFile(t, 4<<20), simulate(t, 4, nettest.Link{BitsPerSecond: 8 * nettest.Mbit})
		f.serve(t, hosts[0])
		fetcher, stranger := file{}.serve(t, hosts[1]), file{}.serve(t, hosts[2])
		var fetching sync.WaitGroup
		defer fetching.Wait()
		fetching.Go(func() { f.fetch(t, fetcher, hosts[0], hosts[3]) })
		time.Sleep(2 * time.Second)
		req := f.from(hosts[0], hosts[1])
		req.Scope, req.Meter = "another job", new(Meter)
		require.Error(t, stranger.Fetch(t.Context(), req, scratch(t)))
		require.Zero(t, req.Meter.Moved.Load())
	})
}

func TestAnAbsurdSizeIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, hosts := newFile(t, 1), simulate(t, 3, nettest.Link{})
		f.size = math.MaxInt64
		require.ErrorContains(t, file{}.serve(t, hosts[0]).Fetch(t.Context(), f.from(hosts[1:]...), scratch(t)), "up to a petabyte")
	})
}
