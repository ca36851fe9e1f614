package plugin

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/go-viper/mapstructure/v2"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/hypha-host/hypha/host/internal/base/textfile"
	"github.com/hypha-host/hypha/sdk"
)

const maxCases = 8 << 20 // bytes

// A Case is a question for a plugin, written as JSON. Its keys are the fields of
// the SDK's types, in snake case.
type Case struct {
	Name string

	Worker   sdk.Worker
	Requests []sdk.Request
	Need     *sdk.Need
	Offers   []sdk.Offer
	Round    *sdk.Round
	Record   *sdk.Record
}

// ReadCases reads a list of cases, or a single one.
func ReadCases(path string) ([]Case, error) {
	text, err := textfile.Read(path, maxCases)
	if err != nil {
		return nil, err
	}
	if syntax, bad := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(any))); bad {
		return nil, fmt.Errorf("%s: line %d: %w", path, 1+bytes.Count(text[:syntax.Offset], []byte("\n")), syntax)
	}
	var doc any
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	if err := decoder.Decode(&doc); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	items, many := doc.([]any)
	if !many {
		items = []any{doc}
	}
	cases := make([]Case, len(items))
	for i, item := range items {
		fields, _ := mapstructure.NewDecoder(&mapstructure.DecoderConfig{ // it fails only without a pointer
			Result: &cases[i], ErrorUnused: true, DecodeHook: mapstructure.DecodeHookFuncType(convert),
			MatchName: func(key, field string) bool { return strings.EqualFold(strings.ReplaceAll(key, "_", ""), field) },
		})
		if err := fields.Decode(item); err != nil {
			faults := strings.Split(strings.ToLower(err.Error()), "\n")
			return nil, fmt.Errorf("%s: case %d: %s", path, i+1, strings.TrimPrefix(faults[len(faults)-1], "'' "))
		}
		cases[i].complete(i + 1)
	}
	return cases, nil
}

// convert lets a case spell times, sizes and values as people do.
func convert(_, to reflect.Type, value any) (any, error) {
	text, isText := value.(string)
	_, isTable := value.(map[string]any)
	switch {
	case to == reflect.TypeFor[[]byte]():
		var packed bytes.Buffer
		encoder := msgpack.NewEncoder(&packed)
		encoder.UseCompactInts(true)
		err := encoder.Encode(plainNumbers(value))
		return packed.Bytes(), err
	case to == reflect.TypeFor[time.Time]():
		if clock, err := time.Parse("15:04", text); err == nil {
			year, month, day := time.Now().Date()
			return time.Date(year, month, day, clock.Hour(), clock.Minute(), 0, 0, time.Local), nil
		} else if t, err := time.Parse(time.RFC3339, text); err == nil {
			return t, nil
		}
		return nil, errors.New(`must be a time, such as "23:00" or "2030-01-31T23:00:00+01:00"`)
	case to == reflect.TypeFor[time.Duration]():
		if d, err := time.ParseDuration(text); err == nil {
			return d, nil
		}
		return nil, errors.New(`must be a duration, such as "10m"`)
	case to.Kind() == reflect.Int64 && isText:
		return humanize.ParseBytes(text)
	case to.Kind() == reflect.String && isTable:
		settings, err := json.Marshal(value)
		return string(settings), err
	}
	return value, nil
}

func plainNumbers(value any) any {
	switch v := value.(type) {
	case json.Number:
		if n, err := v.Int64(); err == nil {
			return n
		}
		value, _ = v.Float64() // ReadCases has seen that it is one
	case []any:
		for i := range v {
			v[i] = plainNumbers(v[i])
		}
	case map[string]any:
		for key := range v {
			v[key] = plainNumbers(v[key])
		}
	}
	return value
}

// complete fills in what a host always would.
func (c *Case) complete(number int) {
	small := sdk.Resources{CPU: 1, Memory: 512 << 20}
	c.Name = cmp.Or(c.Name, fmt.Sprint("case ", number))
	w := &c.Worker
	w.Total, w.Now, w.Lent = cmp.Or(w.Total, sdk.Resources{CPU: 8, Memory: 32 << 30}), cmp.Or(w.Now, time.Now()), cmp.Or(w.Lent, &sdk.Lent{})
	free := w.Total
	for i := range w.Lent.Leases {
		l := &w.Lent.Leases[i]
		l.ID, l.Role, l.Resources = cmp.Or(l.ID, fmt.Sprint("lease-", i+1)), cmp.Or(l.Role, sdk.RoleTask), cmp.Or(l.Resources, small)
		l.Scheduler, l.Started, free = cmp.Or(l.Scheduler, l.SchedulerName), cmp.Or(l.Started, w.Now), free.Sub(l.Resources)
	}
	w.Free = cmp.Or(w.Free, free)
	for i := range c.Requests {
		r := &c.Requests[i]
		r.ID, r.Role, r.Resources = cmp.Or(r.ID, fmt.Sprint("request-", i+1)), cmp.Or(r.Role, sdk.RoleTask), cmp.Or(r.Resources, small)
		r.Scheduler = cmp.Or(r.Scheduler, r.SchedulerName)
	}
	if n := c.Need; n != nil {
		n.Count, n.Role, n.Resources = cmp.Or(n.Count, 1), cmp.Or(n.Role, sdk.RoleTask), cmp.Or(n.Resources, small)
		for i := range c.Offers {
			o := &c.Offers[i]
			o.ID, o.Resources = cmp.Or(o.ID, fmt.Sprint("offer-", i+1)), cmp.Or(o.Resources, n.Resources)
		}
	}
	if r := c.Record; r != nil {
		r.Subject, r.Expires = cmp.Or(r.Subject, sdk.SubjectRecord), cmp.Or(r.Expires, time.Now().Add(time.Hour))
	}
}
