!> IPF1. Each function arrives as two handles: its model, and that of its Jacobian; 0 for none.
module dynowrap_descent_shims
   use, intrinsic :: iso_c_binding, only: c_double, c_int, c_int64_t
   use dynowrap_fletcher_reeves, only: descent_t, fletcher_reeves
   use dynowrap_ipf1, only: penalty_functional_t
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_linearisation, only: linearisation_t
   use dynowrap_model_shims, only: model_at
   use dynowrap_python_host, only: python_monitor, python_monitor_t
   use dynowrap_status, only: status_aborted, status_ok, status_time_limit
   implicit none (type, external)
   private
   public :: ipf1_descend
contains
   subroutine attach(linearisation, handles)
      type(linearisation_t), intent(out) :: linearisation
      integer(c_int64_t), intent(in) :: handles(2)

      if (handles(1) /= 0) linearisation%model => model_at(handles(1))
      if (handles(2) /= 0) linearisation%derivative => model_at(handles(2))
   end subroutine attach

   !> Minimise P for one penalty. sizes: states, parameters, controls, terms. The rule: points, shares, integrals.
   !> settings: penalty, sense, tolerance, step. counts: iterations so far, and at most.
   !> figures: P, D, squared gradient, step. tally: status, iterations, evaluations.
   recursive subroutine ipf1_descend(handles, sizes, constants, nodes, mesh, s, rule, basis, sources, length, &
                                     weights, unknowns, settings, counts, observer, time_left, quiet_time, states, &
                                     figures, tally) bind(c)
      !f2py integer*8, intent(in) :: handles(6)
      !f2py integer, intent(in) :: sources(*)
      !f2py double precision, intent(in) :: constants(*), basis(*)
      !f2py double precision, intent(in, out, copy), depend(length) :: unknowns(length)
      integer(c_int64_t), intent(in) :: handles(2, 3), observer
      integer(c_int), intent(in) :: sizes(4), nodes, s, length, counts(2)
      real(c_double), intent(in), target :: constants(sizes(1) + sizes(2)), mesh(nodes), rule(s, s + 2)
      real(c_double), intent(in), target :: basis(sizes(4), sizes(3), s*(nodes - 1) + 1)
      integer(c_int), intent(in), target :: sources(sizes(4), sizes(3), s*(nodes - 1) + 1)
      real(c_double), intent(in) :: weights(length), settings(4), time_left, quiet_time
      real(c_double), intent(inout) :: unknowns(length)
      real(c_double), intent(out), target :: states(sizes(1), nodes)
      real(c_double), intent(out) :: figures(4)
      integer(c_int), intent(out) :: tally(3)
      type(penalty_functional_t) :: functional
      type(python_monitor_t), target :: monitor
      type(descent_t) :: descent

      monitor = python_monitor(observer, time_left, quiet_time)
      call attach(functional%dynamics, handles(:, 1))
      call attach(functional%running_cost, handles(:, 2))
      call attach(functional%final_cost, handles(:, 3))
      functional%monitor => monitor
      functional%x0 => constants(:sizes(1))
      functional%p => constants(sizes(1) + 1:)
      functional%mesh => mesh
      functional%points => rule(:, 1)
      functional%shares => rule(:, 2)
      functional%integrals => rule(:, 3:)
      functional%basis => basis
      functional%sources => sources
      functional%states => states
      functional%weights = weights
      functional%penalty = settings(1)
      functional%sense = settings(2)
      descent = descent_t(tolerance=settings(3), step=settings(4), iterations=counts(1), max_iterations=counts(2), &
                          squared_gradient=not_a_number)
      call fletcher_reeves(functional, unknowns, descent, monitor, tally(1))
      if (all(tally(1) /= [status_ok, status_aborted])) call describe_best(functional, unknowns, descent, tally(1))
      figures = [descent%value, functional%defect, descent%squared_gradient, descent%step]
      tally(2:) = [descent%iterations, descent%evaluations]
   end subroutine ipf1_descend

   !> After a failure the latest evaluation was a trial point. This one must not be cut short by the time limit.
   recursive subroutine describe_best(functional, unknowns, descent, ending)
      type(penalty_functional_t), intent(inout) :: functional
      real(wp), intent(in), contiguous :: unknowns(:)
      type(descent_t), intent(inout) :: descent
      integer, intent(inout) :: ending
      real(wp) :: gradient(size(unknowns))
      integer :: status

      nullify (functional%monitor)
      call functional%evaluate(unknowns, descent%value, gradient, status)
      if (status == status_ok) return
      descent%value = not_a_number
      functional%defect = not_a_number
      if (ending /= status_time_limit) ending = status
   end subroutine describe_best
end module dynowrap_descent_shims
