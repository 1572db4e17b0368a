package server

import (
	"reflect"
	"slices"
	"testing"
)

// fillSlices gives every slice below v one element. It fails on any other kind
// of reference, which sharedSlices would miss.
func fillSlices(t *testing.T, v reflect.Value) {
	switch v.Kind() {
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fillSlices(t, v.Index(0))
	case reflect.Struct:
		for field, value := range v.Fields() {
			if field.IsExported() {
				fillSlices(t, value)
			}
		}
	case reflect.Map, reflect.Pointer, reflect.Interface:
		t.Errorf("nothing checks that a %s is copied", v.Type())
	}
}

// sharedSlices names those that two filled values have in common.
func sharedSlices(path string, a, b reflect.Value) (paths []string) {
	switch a.Kind() {
	case reflect.Slice:
		if a.Pointer() == b.Pointer() {
			return []string{path}
		}
		return sharedSlices(path+"[0]", a.Index(0), b.Index(0))
	case reflect.Struct:
		for field, value := range a.Fields() {
			if field.IsExported() {
				paths = slices.Concat(paths, sharedSlices(path+"."+field.Name, value, b.FieldByIndex(field.Index)))
			}
		}
	}
	return paths
}

func checkCopies[T any](t *testing.T, copyOf func(T) T) {
	t.Helper()
	var original T
	fillSlices(t, reflect.ValueOf(&original).Elem())
	if shared := sharedSlices("", reflect.ValueOf(original), reflect.ValueOf(copyOf(original))); shared != nil {
		t.Errorf("a %T shares %v with its copy", original, shared)
	}
}

func TestTheServerKeepsNoSliceOfTheCallers(t *testing.T) { checkCopies(t, Config.withDefaults) }

func TestAddrsAreTheCallersOwn(t *testing.T) {
	checkCopies(t, func(addrs Addrs) Addrs {
		s := &Server{addrs: addrs, ready: make(chan struct{})}
		close(s.ready)
		return s.Addrs()
	})
}
