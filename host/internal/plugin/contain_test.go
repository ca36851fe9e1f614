package plugin

import (
	"errors"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/wire"
)

func loadUnruly(t *testing.T, runtime string, extra fields, log *logBook) *Set {
	dir := t.TempDir()
	install(t, dir, "unruly", runtime, unruly(t, runtime), extra)
	return load(t, Config{Dir: dir, Kinds: allKinds, Logger: log.logger()})
}

func TestMisbehavingCallFailsAndThePluginRecovers(t *testing.T) {
	quick, small := fields{"timeout": "500ms"}, fields{"timeout": "1m", "memory": "64MiB"}
	for _, runtime := range runtimes {
		for _, c := range []struct {
			key    string
			limits fields
			want   []string
		}{
			{"loop", quick, []string{"did not answer within 500ms"}},
			{"sleep", quick, []string{"did not answer within 500ms"}},
			{"grow", small, []string{"out of memory", "64 MiB"}},
			{"panic", small, []string{"panic: at the disco"}},
			{"exit", small, []string{"3", "goodbye"}},
		} {
			t.Run(runtime+"/"+c.key, func(t *testing.T) {
				t.Parallel()
				s := loadUnruly(t, runtime, fields{"limits": c.limits}, new(logBook))
				err := ask(t, s, c.key)
				wantError(t, err, append(c.want, `validator "unruly"`)...)
				if i := info(s, "unruly"); !errors.Is(err, ErrUnavailable) || i.Health != Failing || i.Failures != 1 {
					t.Errorf("got %v, and %+v", err, i)
				}
				if runtime == "wasm" && c.limits["timeout"] == "1m" {
					must(t, ask(t, s, "fine")) // the very next call
				}
				eventually(t, "it answers again", func() bool { return ask(t, s, "fine") == nil })
			})
		}
	}
}

func TestFloodOfOutputIsCutShort(t *testing.T) {
	for _, runtime := range runtimes {
		log := new(logBook)
		must(t, ask(t, loadUnruly(t, runtime, nil, log), "flood"))
		eventually(t, "some output is logged", func() bool { return strings.Contains(log.String(), "plugin=unruly line=spam") })
		if lines := strings.Count(log.String(), "\n"); lines > 2000 {
			t.Errorf("%s: %d of 100,000 lines were logged", runtime, lines)
		}
	}
}

func TestPluginsDoNotSeeTheHostsSecrets(t *testing.T) {
	t.Setenv("SECRET", "hunter2")
	for _, runtime := range runtimes {
		s := loadUnruly(t, runtime, nil, new(logBook))
		if err := ask(t, s, "env"); strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", runtime, err)
		}
		path, _ := filepath.Abs("main_test.go")
		if err := ask(t, s, "read", []byte(path)...); (err != nil) != (runtime == "wasm") {
			t.Errorf("%s reading a file: %v", runtime, err)
		}
	}
}

func TestConcurrentCallsNeverShareAnInstance(t *testing.T) {
	for _, runtime := range runtimes {
		s := loadUnruly(t, runtime, nil, new(logBook))
		var wg sync.WaitGroup
		for i := range 32 {
			wg.Go(func() {
				for range 20 {
					value := strings.Repeat(string(rune('A'+i)), 100)
					if err := ask(t, s, "echo", []byte(value)...); !strings.Contains(err.Error(), value) {
						t.Errorf("%s: asked about %s, got %v", runtime, value, err)
					}
				}
			})
		}
		wg.Wait()
	}
}

func TestProcessIsNotKilledForTheTimeThatCallsQueue(t *testing.T) {
	t.Parallel()
	s := loadUnruly(t, "process", fields{"limits": fields{"timeout": "2500ms"}}, new(logBook))
	before := ask(t, s, "pid")
	var wg sync.WaitGroup
	for range 16 { // 3.2 s in all
		wg.Go(func() {
			if err := ask(t, s, "slow"); err != nil && !strings.Contains(err.Error(), "busy") {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	wantError(t, ask(t, s, "pid"), before.Error())
}

func TestAnswerToAnotherQuestionIsAFailure(t *testing.T) {
	s := loadUnruly(t, "wasm", fields{"kind": "strategy"}, new(logBook))
	_, err := s.Choose(t.Context(), "unruly", sdk.Need{Count: 1}, []sdk.Offer{{ID: "a"}})
	wantError(t, err, `"never made", which was not made`)
	_, err = s.Share(t.Context(), "unruly", sdk.Round{Samples: 10, Trainers: make([]sdk.Trainer, 2)})
	wantError(t, err, "add up to 0")

	s = loadUnruly(t, "wasm", fields{"kind": "arbiter"}, new(logBook))
	for job, want := range map[string]string{"nan": "price NaN", "invent": "never made"} {
		_, err = s.Rank(t.Context(), sdk.Worker{}, []sdk.Request{{ID: "a", Job: job}})
		wantError(t, err, want)
	}
}

// Whatever bytes a plugin sends, what the host takes from them answers the question.
func FuzzReply(f *testing.F) {
	for _, reply := range []*wire.Reply{
		{Error: "no"},
		{Chosen: []string{"a"}},
		{Shares: []int64{4, 6}},
		{Verdicts: []*wire.Verdict{{Accept: true}, {Reason: "too big"}}},
		{Decisions: []*wire.Decision{{Request: "a", Price: 1, Resources: &wire.Resources{Cpu: 2}}, {Request: "b", Refusal: "no"}}},
		{Capabilities: &wire.Capabilities{Devices: []*wire.Device{{Id: "0", Memory: 1}}}},
	} {
		data, _ := reply.MarshalVT()
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		reply, err := decodeReply(data)
		if err != nil {
			return
		}
		if ids, _ := readChosen(reply, sdk.Need{Count: 1}, []sdk.Offer{{ID: "a"}}); len(ids) > 1 || len(ids) == 1 && ids[0] != "a" {
			t.Errorf("chosen: %q", ids)
		}
		if s, err := readShares(reply, sdk.Round{Samples: 10, Trainers: []sdk.Trainer{{Done: 3}, {}}}); err == nil && (s[0] < 3 || s[1] < 0 || s[0]+s[1] != 10) {
			t.Errorf("shares: %v", s)
		}
		decisions, _ := readDecisions(reply, []sdk.Request{{ID: "a"}, {ID: "b"}})
		for i, d := range decisions {
			if i > 1 || d.Request != "a" && d.Request != "b" || !(d.Price >= 0) || !d.Resources.Covers(sdk.Resources{}) {
				t.Errorf("decisions: %v", decisions)
			}
		}
		reasons, _ := readVerdicts(reply, 2)
		for i, reason := range reasons {
			if (reason == "") != reply.Verdicts[i].Accept || strings.ContainsAny(reason, "\x1b\r\n") {
				t.Errorf("reasons: %q", reasons)
			}
		}
		c, _ := readCapabilities(reply)
		for _, d := range c.Devices {
			if d.ID == "" || d.Memory < 0 {
				t.Errorf("device: %+v", d)
			}
		}
	})
}
