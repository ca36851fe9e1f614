package auction

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/plugins/cheapest"
	"github.com/hypha-host/hypha/sdk"
)

var cheap = cheapest.Plugin().New().(sdk.Strategy).Choose

func need(role sdk.Role, least, count int) Need {
	return Need{Part: part(role, 1, 0), Min: least, Count: count, MaxPrice: NoLimit}
}

// offer is of one lease, for any one of the roles.
func offer(price float64, roles ...sdk.Role) (r Reply) {
	for _, role := range roles {
		r.Offers = append(r.Offers, Offer{"lease", lease.Terms{Role: role, Resources: part(role, 1, 0).Resources, Price: price}})
	}
	return r
}

func refusal(reason string) Reply { return Reply{Refusals: []Refusal{{sdk.RoleTrainer, reason}}} }

// book has the replies of workers "0" and on.
func book(needs []Need, replies ...Reply) *Book {
	b := NewBook("fashion", "fashion.toml", needs)
	for i, r := range replies {
		b.Add(fmt.Sprint(i), r)
	}
	return b
}

func workers(wins []Win) (names string) {
	for _, w := range wins {
		names += w.Worker
	}
	return names
}

const trainer, aggregator = sdk.RoleTrainer, sdk.RoleAggregator

func TestTheCheapestOfferWinsThoughItArrivesLast(t *testing.T) {
	out := book([]Need{need(trainer, 1, 1)}, offer(3, trainer), offer(2, trainer), offer(1, trainer)).Settle(cheap)
	if workers(out.Accept) != "2" || workers(out.Release) != "01" {
		t.Errorf("%+v", out)
	}
}

func TestAtEqualPricesTheIdlerWorkerWins(t *testing.T) {
	busy, idle := lease.NewTable(4, 8*gib), lease.NewTable(4, 8*gib)
	answer(busy, stock(busy, "{}"), request("other", part(sdk.RoleTask, 2, 0)))
	r := request("job", part(trainer, 1, 0))
	out := book([]Need{need(trainer, 1, 1)}, answer(busy, stock(busy, "{}"), r)[0], answer(idle, stock(idle, "{}"), r)[0]).Settle(cheap)
	if workers(out.Accept) != "1" {
		t.Errorf("%+v", out)
	}
}

func TestAJobTakesItsMinimumOrNothing(t *testing.T) {
	replies := []Reply{offer(0, trainer), offer(0, trainer), offer(0, trainer, aggregator)}
	for least, want := range map[int]string{2: "201", 3: ""} {
		out := book([]Need{need(trainer, least, 4), need(aggregator, 1, 1)}, replies...).Settle(cheap)
		if workers(out.Accept) != want || len(out.Accept)+len(out.Release) != 3 || (out.Why == "") != (want != "") {
			t.Errorf("with a minimum of %d: %+v", least, out)
		}
	}
}

func TestOnlyAWorkersFirstReplyCounts(t *testing.T) {
	b := book([]Need{need(trainer, 2, 2)}, offer(0, trainer))
	if b.Add("0", offer(0, trainer)); b.Replies() != 1 || b.Settle(cheap).Accept != nil {
		t.Error("one worker filled two places")
	}
}

func TestAWaitingJobSaysWhichConstraintExcludedHowMany(t *testing.T) {
	n, lacks := need(trainer, 4, 4), refusal(`lacks the executor "pytorch"`)
	n.MaxPrice = 2
	const want = `it needs 4 workers, and 1 of 5 made an acceptable offer
  3 lack the executor "pytorch"
  1 asks 4.00, above max_price 2.00
Add workers, or lower workers.min in fashion.toml.`
	if got := book([]Need{n}, offer(4, trainer), lacks, lacks, offer(2, trainer), lacks).Settle(cheap).Why; got != want {
		t.Errorf("it says:\n%s", got)
	}
	if got := book([]Need{n}).Settle(cheap).Why; !strings.Contains(got, "no worker answered\nStart one") {
		t.Errorf("with no replies it says:\n%s", got)
	}
}

func TestWorkersThatFailedTheJobAreItsLastResort(t *testing.T) {
	for _, c := range []struct {
		least, count int
		want         string
	}{{1, 1, "3"}, {1, 4, "32"}, {3, 4, "321"}, {4, 4, ""}} {
		n := need(trainer, c.least, c.count)
		n.Standing = map[string]Standing{"0": Excluded, "1": Distrusted, "2": Doubted}
		out := book([]Need{n}, offer(0, trainer), offer(1, trainer), offer(2, trainer), offer(3, trainer)).Settle(cheap)
		if workers(out.Accept) != c.want {
			t.Errorf("for %d to %d workers it takes %q", c.least, c.count, workers(out.Accept))
		}
	}
}

func TestAStrategyCannotTakeWhatWasNotOffered(t *testing.T) {
	n := need(trainer, 2, 2)
	n.MaxPrice = 1
	for _, c := range []struct {
		ids       []string
		err       error
		want, why string
	}{
		{ids: []string{"0", "stranger"}, why: "no open offer"},
		{ids: []string{"0", "0"}, why: "no open offer"},
		{ids: []string{"0", "3"}, why: "no open offer"},
		{ids: []string{"0"}, why: "2 were passed over by the strategy"},
		{ids: []string{"0", "1"}, err: errors.New("it timed out"), why: "its strategy failed: it timed out"},
		{ids: []string{"2", "1", "0"}, want: "21"},
	} {
		out := book([]Need{n}, offer(0, trainer), offer(0, trainer), offer(0, trainer), offer(5, trainer)).
			Settle(func(sdk.Need, []sdk.Offer) ([]string, error) { return c.ids, c.err })
		if workers(out.Accept) != c.want || !strings.Contains(out.Why, c.why) || len(out.Accept)+len(out.Release) != 4 {
			t.Errorf("after %v: %+v", c.ids, out)
		}
	}
}

func TestAJobIsPlacedWheneverTheOffersAllowIt(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		roles := [][]sdk.Role{{trainer}, {aggregator}, {trainer, aggregator}}
		var replies []Reply
		var have [3]int
		for _, kind := range rapid.SliceOfN(rapid.IntRange(0, 2), 3, 7).Draw(t, "workers") {
			replies = append(replies, offer(float64(rapid.IntRange(0, 3).Draw(t, "price")), roles[kind]...))
			have[kind]++
		}
		least, stripes := rapid.IntRange(0, 3).Draw(t, "min"), rapid.IntRange(1, 3).Draw(t, "aggregators")
		out := book([]Need{need(trainer, least, 4), need(aggregator, stripes, stripes)}, replies...).Settle(cheap)
		got := map[sdk.Role]int{}
		for _, w := range out.Accept {
			got[w.Role]++
		}
		possible := max(least-have[0], 0)+max(stripes-have[1], 0) <= have[2]
		if placed := got[trainer] >= least && got[aggregator] == stripes; placed != possible || len(leasesOf(out.Accept)) != len(out.Accept) {
			t.Fatalf("possible is %t, and the outcome %+v", possible, out)
		}
	})
}

func FuzzReplies(f *testing.F) {
	for _, r := range []Reply{offer(1, trainer, aggregator), offer(-1, trainer), offer(9, trainer), refusal("lacks \x1b[2J\r\nall")} {
		text, _ := json.Marshal(r)
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		var r Reply
		if json.Unmarshal(text, &r) != nil {
			return
		}
		needs := []Need{need(trainer, 1, 2), need(aggregator, 1, 1)}
		needs[0].MaxPrice, needs[1].MaxPrice = 2, 2
		out := book(needs, r, offer(0, aggregator)).Settle(cheap)
		for _, w := range out.Accept {
			released := slices.ContainsFunc(out.Release, func(o Win) bool { return o.Worker == w.Worker && o.Lease == w.Lease })
			if released || w.Price < 0 || w.Price > 2 || !w.Resources.Covers(needs[0].Resources) {
				t.Errorf("it takes %+v", w)
			}
		}
		if strings.Count(out.Why, "\n") > 3 || utf8.RuneCountInString(out.Why) > 2000 || strings.ContainsFunc(out.Why, func(r rune) bool { return r != '\n' && unicode.IsControl(r) }) {
			t.Errorf("it says %q", out.Why)
		}
	})
}
