package routing

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"pgregory.net/rapid"
)

var start = time.Unix(1e9, 0)

func contact(first byte) *Contact { return &Contact{ID: ID{first}, Peer: peer.ID(fmt.Sprint(first))} }

func TestNearestIsExactAfterAnyHistory(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		table := NewTable(ID{rapid.Byte().Draw(t, "self")}, rapid.IntRange(1, 5).Draw(t, "size"), rapid.IntRange(1, 3).Draw(t, "modulo"))
		for range rapid.IntRange(0, 200).Draw(t, "steps") {
			// Peers change ids, and claim each other's.
			c := &Contact{ID: ID{rapid.Byte().Draw(t, "id")}, Peer: peer.ID(fmt.Sprint(rapid.IntRange(0, 60).Draw(t, "peer")))}
			if rapid.IntRange(0, 3).Draw(t, "event") == 0 {
				table.Remove(c.Peer)
			} else {
				table.Seen(c, start)
			}
		}
		var members []*Contact
		spares := 0
		table.root.eachLeaf(func(b *bucket) {
			if len(b.members) > table.size || len(b.replacements) > 0 && len(b.members) < table.size {
				t.Fatalf("a bucket has %d members and %d replacements", len(b.members), len(b.replacements))
			}
			members, spares = append(members, b.members...), spares+len(b.replacements)
		})
		target, k := ID{rapid.Byte().Draw(t, "target")}, rapid.IntRange(1, 30).Draw(t, "k")
		slices.SortFunc(members, func(a, b *Contact) int { return int(a.ID[0]^target[0]) - int(b.ID[0]^target[0]) })
		if !slices.Equal(table.Nearest(nil, &target, k, ""), members[:min(k, len(members))]) || table.Len() != len(members) || len(table.peers) != len(members)+spares {
			t.Fatal("the table disagrees with its buckets")
		}
	})
}

func TestAFullBucketProbesItsOldestAndKeepsAReplacement(t *testing.T) {
	table := NewTable(ID{}, 2, 1)
	a, b, c := contact(0x80), contact(0x90), contact(0xa0)
	for _, seen := range []*Contact{a, b, a} {
		table.Seen(seen, start)
	}
	if newcomer, probe := table.Seen(c, start); newcomer || probe != b {
		t.Fatalf("got newcomer %v and probe %v", newcomer, probe)
	}
	if _, probe := table.Seen(c, start); probe != nil {
		t.Fatal("probed twice at once")
	}
	table.Remove(b.Peer)
	if got := table.Nearest(nil, &ID{}, 5, ""); !slices.Equal(got, []*Contact{a, c}) {
		t.Fatalf("got %v", got)
	}
}

func TestFarBucketsSplitToAMultipleOfTheDepthModulo(t *testing.T) {
	for modulo, want := range map[int]int{1: 1, 2: 2, 3: 4, 5: 16} {
		table := NewTable(ID{}, 1, modulo)
		for i := range byte(128) {
			table.Seen(contact(0x80+i), start)
		}
		if table.Len() != want {
			t.Errorf("modulo %d keeps %d of the far half; want %d", modulo, table.Len(), want)
		}
	}
}

func TestARestartedNodeIsANewcomerAgain(t *testing.T) {
	table := NewTable(ID{}, 2, 1)
	for i, epoch := range []uint64{1, 1, 2} {
		if newcomer, _ := table.Seen(&Contact{ID: ID{1}, Peer: "p", Epoch: epoch}, start); newcomer != (i != 1) {
			t.Errorf("step %d: newcomer is %v", i, newcomer)
		}
	}
}

func TestBansLengthenUntilAnAnswer(t *testing.T) {
	l, now := NewBlacklist(5*time.Second, 2), start
	for i, seconds := range []time.Duration{5, 10, 20, 5} {
		if i == 3 {
			l.Pardon("p")
		}
		l.Fail("p", now)
		l.Fail("p", now)
		if now = now.Add(seconds * time.Second); !l.Banned("p", now.Add(-1)) || l.Banned("p", now) {
			t.Errorf("ban %d did not last %d s", i, seconds)
		}
	}
}
