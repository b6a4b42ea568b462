!> Minimise f(x) subject to c(x) = 0 for the first constraints, c(x) >= 0 for the others, and bounds on x.
module dynowrap_nonlinear_program
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private

   integer, parameter, public :: method_slsqp = 0, method_schittkowski = 1
   !> Storage is dense, and time grows with the cube of the size.
   integer, parameter, public :: max_sqp_unknowns = 5000, max_sqp_entries = 50000000

   !> A status for which `must_unwind` holds ends the solve. Any other failure at a trial point shortens the step.
   type, abstract, public :: nonlinear_program_t
      integer :: n_constraints = 0, n_equalities = 0  !! The first count includes the second.
      real(wp), allocatable :: lower(:), upper(:)     !! May be infinite or equal. No x outside them is evaluated.
   contains
      procedure(values_interface), deferred :: values
      procedure(gradients_interface), deferred :: gradients
      procedure :: iterated
      procedure :: sharpen_gradients
   end type nonlinear_program_t

   type, public :: sqp_options_t
      integer :: method = method_slsqp
      !> On each constraint's violation, and on the decrease of the cost that is still to be had.
      real(wp) :: tolerance = 1.0e-6_wp
      integer :: max_iterations = 100
      integer :: max_line_search = 20          !! Evaluations in one line search.
      real(wp) :: noise = 0                    !! Relative error of the values, such as an integrator's tolerance.
      real(wp) :: variation = 0                !! How much the cost varies, if known; a warm start does not show it.
      real(wp), allocatable :: hessian(:, :)   !! Optional start, such as an earlier result's.
      logical :: returns_hessian = .true.      !! It costs n^3/6 operations.
      logical :: exact_search = .false.        !! Whether each line search first minimises the merit function.
      logical :: restores = .true.             !! If no step helps: minimise the violation, or only raise penalties.
   end type sqp_options_t

   !> Without success it describes the best point so far. Arrays are allocated unless the sizes were refused.
   type, public :: sqp_result_t
      integer :: status = status_ok
      integer :: iterations = 0, n_values = 0, n_gradients = 0
      real(wp) :: cost = not_a_number
      real(wp) :: violation = not_a_number     !! The largest of any constraint.
      real(wp) :: stationarity = not_a_number  !! Largest entry of the Lagrangian's gradient.
      real(wp) :: variation = 0                !! How much the cost varies, for the options of a later start.
      real(wp), allocatable :: x(:), gradient(:), constraints(:)
      !> gradient = normals * multipliers + bound_multipliers; the latter are positive at lower bounds.
      real(wp), allocatable :: multipliers(:), bound_multipliers(:)
      logical, allocatable :: conflicting(:)   !! With `status_infeasible`, the constraints that cannot hold together.
      real(wp), allocatable :: hessian(:, :)   !! The last estimate of the Lagrangian's; absent after an interruption.
   end type sqp_result_t

   abstract interface
      recursive subroutine values_interface(self, x, cost, constraints, status)
         import :: nonlinear_program_t, wp
         implicit none (type, external)
         class(nonlinear_program_t), intent(inout) :: self
         real(wp), intent(in) :: x(:)
         real(wp), intent(out) :: cost, constraints(:)
         integer, intent(out) :: status
      end subroutine values_interface

      !> `x` is always that of the latest call of `values`, which succeeded.
      recursive subroutine gradients_interface(self, x, gradient, normals, status)
         import :: nonlinear_program_t, wp
         implicit none (type, external)
         class(nonlinear_program_t), intent(inout) :: self
         real(wp), intent(in) :: x(:)
         real(wp), intent(out) :: gradient(:)
         real(wp), intent(out) :: normals(:, :)  !! (size(x), n_constraints): one gradient in each column.
         integer, intent(out) :: status
      end subroutine gradients_interface
   end interface
contains
   !> Called after each iteration with the new point, before the monitor's report. A bad status ends the solve.
   recursive subroutine iterated(self, iteration, x, cost, constraints, status)
      class(nonlinear_program_t), intent(inout) :: self
      integer, intent(in) :: iteration
      real(wp), intent(in) :: x(:), cost, constraints(:)
      integer, intent(out) :: status

      associate (unused => [self%n_constraints, iteration, size(x), kind(cost), size(constraints)])
      end associate
      status = status_ok
   end subroutine iterated

   !> Called when no step succeeds. A program that can compute better gradients at a higher cost starts to do so.
   subroutine sharpen_gradients(self, changed)
      class(nonlinear_program_t), intent(inout) :: self
      logical, intent(out) :: changed

      associate (unused => self%n_constraints)
      end associate
      changed = .false.
   end subroutine sharpen_gradients
end module dynowrap_nonlinear_program
