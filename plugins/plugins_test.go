package plugins_test

import (
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/hypha-host/hypha/plugins/cheapest"
	"github.com/hypha-host/hypha/plugins/norm"
	"github.com/hypha-host/hypha/plugins/profit"
	"github.com/hypha-host/hypha/plugins/schema"
	"github.com/hypha-host/hypha/plugins/value"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/sdktest"
)

const gib = 1 << 30

func configured[T any](t testing.TB, p sdk.Plugin, settings string) T {
	impl := p.New()
	if err := impl.(sdk.Configurer).Configure([]byte(settings)); err != nil {
		t.Fatal(err)
	}
	return impl.(T)
}

func TestStockPluginsConform(t *testing.T) {
	for _, p := range []sdk.Plugin{cheapest.Plugin(), value.Plugin(), profit.Plugin(), schema.Plugin(), norm.Plugin()} {
		sdktest.Run(t, p)
	}
	sdktest.Run(t, configured[sdk.Arbiter](t, profit.Plugin(), `{"offer":"whole"}`))
}

func TestStrategiesRankByTheirCostAndThenByLoad(t *testing.T) {
	one, four := sdk.Resources{CPU: 1, Memory: gib}, sdk.Resources{CPU: 4, Memory: 4 * gib}
	offers := []sdk.Offer{
		{ID: "a busy", Price: 1, Resources: one, Load: 0.5}, {ID: "big", Price: 2, Resources: four},
		{ID: "idle", Price: 1, Resources: one}, {ID: "dear", Price: 9, Resources: four},
	}
	for _, c := range []struct {
		plugin sdk.Plugin
		want   []string
	}{{cheapest.Plugin(), []string{"idle", "a busy", "big"}}, {value.Plugin(), []string{"big", "idle", "a busy"}}} {
		if got, _ := c.plugin.New().(sdk.Strategy).Choose(sdk.Need{Count: 3, Resources: one}, offers); !slices.Equal(got, c.want) {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}

func TestProfitRanksByPayForThePartTaken(t *testing.T) {
	machine := sdk.Resources{CPU: 8, Memory: 8 * gib, GPU: 1}
	a := configured[sdk.Arbiter](t, profit.Plugin(), `{"floor":0.5,"gpu_price":10,"memory_price":0.25}`)
	got, _ := a.Rank(sdk.Worker{Total: machine, Free: machine, Price: 1}, []sdk.Request{
		{ID: "stingy", Resources: sdk.Resources{CPU: 1}, Bid: 0.25},
		{ID: "hog", Resources: sdk.Resources{CPU: 1, Memory: 8 * gib}, Bid: 5},
		{ID: "gpu", Resources: sdk.Resources{CPU: 1, Memory: gib, GPU: 1}, Bid: 1},
		{ID: "lean", Resources: sdk.Resources{CPU: 1, Memory: gib}, Bid: 2},
	})
	want := []sdk.Decision{{Request: "lean", Price: 2}, {Request: "gpu", Price: 11.25}, {Request: "hog", Price: 5}, {Request: "stingy", Refusal: "takes no bid below 0.50"}}
	if !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestWholeMachineIsOfferedToAllButAnAggregator(t *testing.T) {
	machine, one := sdk.Resources{CPU: 8, Memory: 8 * gib}, sdk.Resources{CPU: 1, Memory: gib}
	a := configured[sdk.Arbiter](t, profit.Plugin(), `{"offer":"whole"}`)
	got, _ := a.Rank(sdk.Worker{Total: machine, Free: machine, Price: 1}, []sdk.Request{
		{ID: "t", Role: sdk.RoleTrainer, Resources: one}, {ID: "a", Role: sdk.RoleAggregator, Resources: one},
	})
	if want := []sdk.Decision{{Request: "t", Price: 8, Resources: machine}, {Request: "a", Price: 1}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestNormOverTheLimitOrNotANumberIsRejected(t *testing.T) {
	v := configured[sdk.Validator](t, norm.Plugin(), `{"max":2}`)
	for size, accepted := range map[float64]bool{0: true, 2: true, 2.01: false, math.Inf(1): false, math.NaN(): false} {
		if err := v.Validate(sdk.Record{Subject: sdk.SubjectUpdate, Update: sdk.Update{Norm: size}}); (err == nil) != accepted {
			t.Errorf("%v: got %v", size, err)
		}
	}
}

const rules = `{"rules":[
	{"prefix":"loss/","schema":{"type":"object","required":["step"],"properties":{"step":{"type":"integer","minimum":0}}}},
	{"prefix":"loss/short/","schema":"{\"maxProperties\":1}"}]}`

func TestEveryRuleWhosePrefixMatchesApplies(t *testing.T) {
	v := configured[sdk.Validator](t, schema.Plugin(), rules)
	for _, c := range []struct {
		key   string
		value any
		want  string
	}{
		{"other", "anything", ""},
		{"loss/a", map[string]any{"step": 3, "loss": float32(0.5)}, ""},
		{"loss/a", map[string]any{"step": -3}, `"loss/": at '/step': minimum`},
		{"loss/a", "text", "got string, want object"},
		{"loss/a", map[string]any{"step": math.NaN()}, "it holds NaN"},
		{"loss/short/a", map[string]any{"step": 3, "loss": 0.5}, "maxProperties"},
		{"loss/a", msgpack.RawMessage("\xdd\xff\xff\xff\xff"), "not MessagePack"},
		{"loss/a", msgpack.RawMessage(strings.Repeat("\x91", 1<<20)), "nested over 64"},
	} {
		data, err := msgpack.Marshal(c.value)
		if err != nil {
			t.Fatal(err)
		}
		err = v.Validate(sdk.Record{Subject: sdk.SubjectRecord, Key: c.key, Value: data})
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.key, err, c.want)
		}
	}
}

func FuzzSchemaAcceptsOnlyWhatFits(f *testing.F) {
	v := configured[sdk.Validator](f, schema.Plugin(), rules)
	f.Add([]byte("\x81\xa4step\x03"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if v.Validate(sdk.Record{Subject: sdk.SubjectRecord, Key: "loss/a", Value: data}) != nil {
			return
		}
		var got map[string]msgpack.RawMessage
		if err := msgpack.Unmarshal(data, &got); err != nil || got["step"] == nil {
			t.Errorf("accepted %q: %v", data, err)
		}
	})
}
