package plugin

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/sdk"
)

// An Outcome is what a plugin made of a Case.
type Outcome struct {
	Name      string     `json:"name"`
	Decisions []Decision `json:"decisions"`
	Error     string     `json:"error,omitempty"` // why it gave none
}

// A Decision is one thing that a plugin would do.
type Decision struct {
	Action  string   `json:"action"` // accept, reject, offer, refuse, end, take or share
	About   string   `json:"about"`
	Price   *float64 `json:"price,omitempty"`
	Samples *int64   `json:"samples,omitempty"`
	Reason  string   `json:"reason,omitempty"`
}

func (s subject) decide(c Case) Outcome {
	var decisions []Decision
	var err error
	switch kind := s.plugin.Kind; {
	case kind == Arbiter && len(c.Requests)+len(c.Worker.Lent.Leases) > 0:
		decisions, err = arbiterOn(s).decide(c)
	case kind == Strategy && (c.Need != nil || c.Round != nil):
		decisions, err = strategyOn(s).decide(c)
	case kind == Validator && c.Record != nil:
		decisions, err = validatorOn(s).decide(*c.Record)
	default:
		err = errors.New(`it asks nothing of this kind of plugin; an arbiter takes "requests", a strategy "need" or "round", and a validator "record"`)
	}
	o := Outcome{Name: c.Name, Decisions: append([]Decision{}, decisions...)}
	if err != nil {
		o.Error = err.Error()
	}
	return o
}

// decide goes as a worker does: a request that does not fit is ranked only if
// the arbiter makes room for it.
func (a arbiterOn) decide(c Case) (decisions []Decision, err error) {
	about, open := map[string]string{}, map[string]bool{}
	var waiting []sdk.Request
	for _, r := range c.Requests {
		about[r.ID] = strings.TrimSuffix(cmp.Or(r.Job, r.ID)+" of "+cmp.Or(r.SchedulerName, r.Scheduler), " of ")
		if open[r.ID] = c.Worker.Free.Covers(r.Resources); !open[r.ID] {
			waiting = append(waiting, r)
		}
	}
	evictions, err := a.Evict(c.Worker, waiting)
	if err != nil {
		return nil, err
	}
	for _, e := range evictions {
		d := Decision{Action: "end", About: e.Lease, Reason: e.Reason}
		if e.Request != "" {
			open[e.Request], d.About = true, e.Lease+", for "+about[e.Request]
		}
		decisions = append(decisions, d)
	}
	if asked := slices.DeleteFunc(slices.Clone(c.Requests), func(r sdk.Request) bool { return !open[r.ID] }); len(asked) > 0 {
		ranked, err := a.Rank(c.Worker, asked)
		if err != nil {
			return nil, err
		}
		for _, d := range ranked {
			if d.Refusal != "" {
				decisions = append(decisions, Decision{Action: "refuse", About: about[d.Request], Reason: d.Refusal})
			} else {
				decisions = append(decisions, Decision{Action: "offer", About: about[d.Request], Price: &d.Price})
			}
		}
	}
	for _, r := range waiting {
		if !open[r.ID] {
			decisions = append(decisions, Decision{Action: "refuse", About: about[r.ID], Reason: fmt.Sprintf("it does not fit in the %v that are free", c.Worker.Free)})
		}
	}
	return decisions, nil
}

func (s strategyOn) decide(c Case) (decisions []Decision, err error) {
	if c.Need != nil {
		chosen, err := s.Choose(*c.Need, c.Offers)
		if err != nil {
			return nil, err
		}
		for _, id := range chosen {
			decisions = append(decisions, Decision{Action: "take", About: id})
		}
	}
	if c.Round != nil {
		shares, err := s.Share(*c.Round)
		if err != nil {
			return nil, err
		}
		for i, share := range shares {
			decisions = append(decisions, Decision{Action: "share", About: cmp.Or(c.Round.Trainers[i].ID, fmt.Sprint("trainer-", i+1)), Samples: &share})
		}
	}
	return decisions, nil
}

func (v validatorOn) decide(r sdk.Record) ([]Decision, error) {
	if !slices.Contains(v.plugin.Subjects, r.Subject) {
		return nil, fmt.Errorf("its manifest does not list %q among its subjects, so it is never asked", r.Subject)
	}
	d := Decision{Action: "accept", About: describeRecord(&r)}
	if err := v.set.Validate(v.ctx, []sdk.Record{r})[0]; errors.Is(err, ErrUnavailable) {
		return nil, err
	} else if err != nil {
		d.Action, d.Reason = "reject", strings.TrimPrefix(err.Error(), fmt.Sprintf("rejected by %v: ", v.plugin.key))
	}
	return []Decision{d}, nil
}
