# Saves a minimization to a checkpoint, and restores it. A checkpoint has two parts:
#
#     durable state   a dict, from which every later version of qnfast can resume
#     exact state     the rest of the state, as bytes that only the same build can read
# Uses: history, iterate, line, model, monitor, run
from libc.math cimport INFINITY

from qnfast._kernels.vectors cimport Serializer, copy_of, from_array, to_array
from qnfast._models.hessians cimport Tally
from qnfast._protocol.codes cimport (
    DOMAIN_EDGE, FLAT, KINK, NOISE_FLOOR, NO_PROGRESS, PRECISION, RUNNING, WRONG_GRADIENT,
)
from qnfast._protocol.driver cimport serialize_request
from qnfast._protocol.request cimport BOTH
from qnfast._verify.diagnosis cimport is_valid_diagnosis
from qnfast._verify.second_order cimport is_valid_check


cdef dict durable_state(Run run):
    cdef Py_ssize_t n = run.n
    if not run.request.milestones:
        use_given_matrix(run)
    best = None if run.best.is_current else {
        "x": copy_of(run.best_point.x), "g": copy_of(run.best_point.g), "f": run.best.f}
    return {
        "started": run.request.milestones > 0, "reason": run.request.reason,
        "x": copy_of(run.x), "f": run.f, "g": copy_of(run.g),
        "first_f": run.first_f, "typical": to_array(run.request.scales.typical, n),
        "awaited": copy_of(run.trial_x), "best": best,
        "nit": run.nit, "nfev": run.request.nfev, "nskip": run.nskip,
        "nsafeguard": run.hessian.rule.tally.nsafeguard, "nreset": run.nreset,
        "culprit": run.inquiry.first, "falling": run.monitor.falling > 0,
        "guessed": run.model.guessed,
        "diagonal": run.hessian.get_diagonal(), "metric": run.hessian.get_state(),
    }


cdef int restore(Run run, dict state, Serializer exact) except -1:
    """Loads the durable state `state` into a newly started run. The caller has validated `state`.
    If `exact` is not None, the exact state is loaded too."""
    cdef Py_ssize_t n = run.n
    if exact is not None:
        serialize_run(run, exact)
        exact.require(exact.position == len(exact.data))
    from_array(state["x"], &run.x[0], n)
    from_array(state["g"], &run.g[0], n)
    from_array(state["typical"], run.request.scales.typical, n)
    run.f, run.first_f = state["f"], state["first_f"]
    run.nit, run.nskip, run.nreset = state["nit"], state["nskip"], state["nreset"]
    run.request.reason, run.request.milestones = state["reason"], state["started"] * (run.nit + 1)
    run.request.nfev = run.request.njev = state["nfev"]
    run.hessian.rule.tally.nsafeguard = state["nsafeguard"]
    run.hessian.set_diagonal(state["diagonal"])
    run.hessian.set_state(state["metric"])
    if exact is None:
        improvise(run, state)
    return from_array(state["awaited"], &run.trial_x[0], n)


cdef int improvise(Run run, dict state) except -1:
    """Resumes a run from its durable state alone. The run first waits for the evaluation that was
    pending when it was saved. Then it begins a new line search."""
    run.inquiry.first, run.monitor.falling = state["culprit"], state["falling"]
    make_best(run, run.f if state["started"] and state["best"] is None else INFINITY, True)
    if (best := state["best"]) is not None:
        from_array(best["x"], &run.trial_x[0], run.n)
        from_array(best["g"], &run.trial_g[0], run.n)
        run.trial_f, run.request.have = best["f"], BOTH
        note_trial(run)
        run.request.have = 0
    # Record the pending point as evaluated, so that no line search asks for it a second time.
    from_array(state["awaited"], &run.x[0], run.n)
    remember_iterate(run)
    from_array(state["x"], &run.x[0], run.n)
    if state["started"]:
        run.model.fresh = run.model.guessed = state["guessed"]
        note_slopes(run)
        begin_monitor(run)
        ask_for(run, RESUMING, BOTH)
    return 0


cdef int serialize_run(Run run, Serializer serializer) except -1:
    """Saves or loads the exact state."""
    cdef double[::1] view
    cdef Py_ssize_t vector = run.size * sizeof(double)
    serialize_request(&run.request, serializer)
    serializer.serialize(&run.f, <char*>&run.free_g - <char*>&run.f)
    serializer.serialize(&run.hessian.rule.tally, sizeof(Tally))
    serializer.serialize(&run.d[0], run.n * sizeof(double))
    serializer.serialize(run.peaks, run.n * sizeof(run.peaks[0]) if run.peaks else 0)
    if run.model.last_sy and run.conjugates:
        serializer.serialize(&run.last_s[0], vector)
        serializer.serialize(&run.last_y[0], vector)
    if run.best.usable or not run.best.is_current:
        run.make_best_point()
        serializer.serialize(&run.best_point.x[0], vector)
        serializer.serialize(&run.best_point.g[0], vector)
    if run.noisy_point_noise != INFINITY:
        run.make_noisy_point()
        serializer.serialize(&run.noisy_point.x[0], vector)
        serializer.serialize(&run.noisy_point.g[0], vector)
    if run.monitor.phase in (DIAGNOSING, CHECKING):
        run.make_work()
        for view in run.work.scales, run.work.r, run.work.newton, run.work.s, run.work.y:
            serializer.serialize(&view[0], vector)
    return serializer.require(is_consistent(run))


cdef bint is_consistent(Run run) noexcept:
    """Whether the loaded array indices, loop counters and status codes are all in range."""
    cdef bint checking = run.monitor.phase == CHECKING
    cdef bint diagnosing = run.monitor.phase == DIAGNOSING
    return (
        SEARCHING <= run.monitor.phase <= DESCENDING and run.monitor.step_test == RUNNING
        and -1 <= run.best.lowest.index < run.n and -1 <= run.neighbour.index < run.n
        and run.line.trials >= 0 and (run.request.box.lower != NULL or not run.line.projected)
        and (not checking or is_valid_check(&run.check))
        and (not (diagnosing or run.monitor.diagnosed) or run.inquiry.verdict in (
            RUNNING if diagnosing else FLAT, DOMAIN_EDGE, FLAT, KINK, NO_PROGRESS, NOISE_FLOOR,
            PRECISION, WRONG_GRADIENT))
        and (not diagnosing or is_valid_diagnosis(&run.inquiry.diagnosis, 1)
             and 0 <= run.inquiry.first < run.inquiry.last <= run.n))
