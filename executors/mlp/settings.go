package mlp

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
)

// settings are a job's [executor] table.
type settings struct {
	Hidden       []int
	LearningRate float64
	WeightDecay  float64
	Cooldown     float64 // the last part of the run, in which the rate falls to zero
	Seed         *uint64 // by default the job's
	Classes      int     // by default the dataset's
	Embedding    int     // values for each byte of a language model's context
	Checkpoint   string  // what a replica serves
}

func parseSettings(table json.RawMessage) (settings, error) {
	s := settings{Hidden: []int{256}, LearningRate: 0.001, WeightDecay: 0.01, Cooldown: 0.3, Embedding: 16, Checkpoint: "model.safetensors"}
	known := map[string]struct {
		into any
		want string
		ok   func() bool
	}{
		"hidden":        {&s.Hidden, "a list of layer widths above 0, such as [256]", func() bool { return len(s.Hidden) == 0 || slices.Min(s.Hidden) > 0 }},
		"learning_rate": {&s.LearningRate, "a number above 0", func() bool { return s.LearningRate > 0 }},
		"weight_decay":  {&s.WeightDecay, "a number, 0 or more", func() bool { return s.WeightDecay >= 0 }},
		"cooldown":      {&s.Cooldown, "a number from 0 to 1", func() bool { return s.Cooldown >= 0 && s.Cooldown <= 1 }},
		"seed":          {&s.Seed, "a whole number, 0 or more", func() bool { return true }},
		"classes":       {&s.Classes, "a whole number, 2 or more", func() bool { return s.Classes >= 2 }},
		"embedding":     {&s.Embedding, "a whole number from 1 to 4096", func() bool { return s.Embedding >= 1 && s.Embedding <= 4096 }},
		"checkpoint":    {&s.Checkpoint, "the name of one of the job's files", func() bool { return filepath.IsLocal(s.Checkpoint) }},
	}
	var given map[string]json.RawMessage
	if len(table) > 0 && json.Unmarshal(table, &given) != nil {
		return s, errors.New("the job's [executor] is not a table")
	}
	for _, key := range slices.Sorted(maps.Keys(given)) {
		field, ok := known[key]
		if !ok {
			return s, fmt.Errorf("mlp has no setting executor.%.60s; the nearest is %s", key, nearest(key, slices.Sorted(maps.Keys(known))))
		}
		if json.Unmarshal(given[key], field.into) != nil || !field.ok() {
			return s, fmt.Errorf("executor.%s is %.60s; it must be %s", key, given[key], field.want)
		}
	}
	return s, nil
}

// nearest returns the candidate that has most letters of word in order, and
// of those the shortest. Unlike an edit distance this also expands "lr".
func nearest(word string, candidates []string) string {
	shared := func(candidate string) int {
		longest := make([]int, len(candidate)+1) // for each prefix of it
		for _, letter := range []byte(word) {
			before := slices.Clone(longest)
			for j := range len(candidate) {
				if longest[j+1] = max(before[j+1], longest[j]); candidate[j] == letter {
					longest[j+1] = before[j] + 1
				}
			}
		}
		return longest[len(candidate)]
	}
	return slices.MaxFunc(candidates, func(a, b string) int {
		if d := shared(a) - shared(b); d != 0 {
			return d
		}
		return len(b) - len(a)
	})
}

// rate returns the learning rate once a part of the run is done.
func (s settings) rate(progress float64) float64 {
	if left := 1 - progress; left < s.Cooldown {
		return s.LearningRate * left / s.Cooldown
	}
	return s.LearningRate
}
