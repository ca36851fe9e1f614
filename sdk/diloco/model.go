// Package diloco is the task's side of a training job. [Train] makes any Go
// model one of the job's trainers, and [Aggregate] is the outer optimizer.
// The files that they exchange are defined in docs/formats.md, so trainers in
// other languages can share a job with them.
package diloco

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/hypha-host/hypha/sdk/diloco/internal/codec"
	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

// A Model is what a trainer trains. Its functions are called one at a time, by
// the goroutine that called [Train], which reads and changes the tensors only
// between those calls.
type Model struct {
	// Tensors holds the first weights, which count only if this trainer is the
	// one asked for them. List tied tensors once, under the least of their names.
	Tensors []Tensor

	// Step trains on a batch. It returns means over its rows, such as "loss".
	Step func(Batch) (Metrics, error)

	// Evaluate scores the tensors on the test split, and leaves them as they
	// are. It may be nil.
	Evaluate func(iter.Seq[Batch]) (Metrics, error)

	// Metadata goes into the header of the final model.safetensors.
	Metadata map[string]string

	// Export, if not nil, adds files to dir, which holds the final
	// model.safetensors. All but hidden ones reach the user.
	Export func(dir string) error
}

// Metrics are named measurements. Those that are not finite are not reported.
type Metrics map[string]float64

// A Tensor is part of a model. It refers to the model's own memory.
type Tensor struct {
	Name   string
	Shape  []int
	Kind   Kind
	Values []float32 // unless it is a Counter
	Counts []int64   // if it is a Counter
}

// A Kind says how a tensor is kept alike on all trainers.
type Kind int

// The kinds of tensor.
const (
	Weight  Kind = iota // trained, and stepped by the outer optimizer
	Buffer              // a statistic, averaged plainly
	Counter             // integers, taken from one trainer
	Frozen              // sent once, and never changed
)

func (k Kind) String() string {
	if k < Weight || k > Frozen {
		return fmt.Sprintf("Kind(%d)", int(k))
	}
	return [...]string{"weight", "buffer", "counter", "frozen"}[k]
}

// A Batch is rows of the dataset. It is valid until the function that got it
// returns, or asks for the next.
type Batch struct {
	Rows int
	// Tensors holds the rows of each of the dataset's tensors, little-endian.
	Tensors map[string][]byte
	// Progress is the part of the run, from 0 to 1, that all trainers together
	// have done. A learning-rate schedule that follows it suits newcomers too.
	Progress float64
}

// OuterDefaults returns settings of the outer optimizer that converge with the
// named codec, and whether a job may name it.
func OuterDefaults(name string) (rate, momentum float64, ok bool) {
	s, err := codec.Named(name)
	return s.Rate, s.Momentum, err == nil && s.Rate > 0
}

func (t Tensor) info() safetensors.Info {
	if t.Kind == Counter {
		return safetensors.Info{Name: t.Name, DType: safetensors.I64, Shape: t.Shape}
	}
	return safetensors.Info{Name: t.Name, DType: safetensors.F32, Shape: t.Shape}
}

func (t Tensor) bytes() []byte {
	if t.Kind == Counter {
		return kernel.Bytes(t.Counts)
	}
	return kernel.Bytes(t.Values)
}

// prepared checks the model, and returns it with its tensors sorted by name.
func (m Model) prepared() (Model, error) {
	if m.Step == nil {
		return m, errors.New("the model has no Step")
	}
	m.Tensors = slices.SortedFunc(slices.Values(m.Tensors), func(a, b Tensor) int { return cmp.Compare(a.Name, b.Name) })
	owners := make(map[*byte]string)
	for i, t := range m.Tensors {
		data := t.bytes()
		switch err := t.info().Validate(); {
		case err != nil:
			return m, err
		case t.Kind < Weight || t.Kind > Frozen:
			return m, fmt.Errorf("tensor %q is of the unknown %v", t.Name, t.Kind)
		case i > 0 && m.Tensors[i-1].Name == t.Name:
			return m, fmt.Errorf("the model lists tensor %q twice", t.Name)
		case int64(len(data)) != t.info().Size():
			return m, fmt.Errorf("%v tensor %q has the shape %v, but %d Values and %d Counts", t.Kind, t.Name, t.Shape, len(t.Values), len(t.Counts))
		case len(data) == 0:
			continue
		}
		if first, tied := owners[&data[0]]; tied {
			return m, fmt.Errorf("tensors %q and %q share their memory; list only %[1]q", first, t.Name)
		}
		owners[&data[0]] = t.Name
	}
	return m, nil
}

// of returns the model's tensors of the given kinds.
func (m Model) of(kinds ...Kind) []Tensor {
	return slices.DeleteFunc(slices.Clone(m.Tensors), func(t Tensor) bool { return !slices.Contains(kinds, t.Kind) })
}

// matches returns an error that names the first tensor in which the model
// differs from the job's, whose tensors are given by kind.
func (m Model) matches(job map[Kind][]safetensors.Info) error {
	const advice = "every trainer must build the same model"
	describe := func(k Kind, t safetensors.Info) string { return fmt.Sprintf("a %v tensor, %s %v", k, t.DType, t.Shape) }
	theirs := make(map[string]string)
	for kind, tensors := range job {
		for _, t := range tensors {
			theirs[t.Name] = describe(kind, t)
		}
	}
	for _, t := range m.Tensors {
		want, ok := theirs[t.Name]
		if !ok {
			return fmt.Errorf("this trainer's model has the tensor %q, and the job's has not; %s", t.Name, advice)
		}
		if got := describe(t.Kind, t.info()); got != want {
			return fmt.Errorf("in this trainer's model %q is %s, but in the job's it is %s; %s", t.Name, got, want, advice)
		}
		delete(theirs, t.Name)
	}
	for kind := range Frozen + 1 {
		for _, t := range job[kind] {
			if _, missing := theirs[t.Name]; missing {
				return fmt.Errorf("the job's model has the tensor %q, and this trainer's has not; %s", t.Name, advice)
			}
		}
	}
	return nil
}
