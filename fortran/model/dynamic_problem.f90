!> What the flow integrates. It is the problem of Fikar and Latifi: functionals J_i = G_i + integral of F_i,
!> with J_0 the cost.
module dynowrap_dynamic_problem
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: status_bad_argument, status_ok
   implicit none (type, external)
   private
   public :: rounding_margin

   integer, parameter, public :: path_samples = 5  !! So many even samples show the shape of a step's polynomial.

   !> How a functional depends on the states; the numbers are the guide's `ista`.
   integer, parameter, public :: row_direct = 0   !! Not at all, so it gets no adjoint.
   integer, parameter, public :: row_dynamic = 1
   integer, parameter, public :: row_careful = 3  !! An integrand that long steps could miss.

   !> Everything that can be optimised. Gradients list it in this order: lengths, u by intervals, p.
   type, public :: plan_t
      real(wp), allocatable :: lengths(:), u(:, :), p(:)
      !> For forward sensitivities: the derivatives of each interval's u and then p by so many `unknowns`, in the
      !> columns of a jet after its first. See `dynowrap_jets`.
      real(wp), allocatable :: seeds(:, :)
      integer :: unknowns = 0
   contains
      procedure :: derivatives, enter, flat, set_flat, u_offset, p_offset, columns
   end type plan_t

   !> What is constant on one interval.
   type, public :: stage_t
      integer :: index = 0
      real(wp) :: start = 0, length = 0
      real(wp), allocatable :: u(:), p(:), seeds(:, :)
      integer :: unknowns = 0
   end type stage_t

   !> An instant at which G reads the state: a fraction of an interval or, with `interval` 0, a time.
   type, public :: mark_t
      integer :: interval = 0
      real(wp) :: place = 0
   end type mark_t

   !> What the forward pass found at each mark.
   type, public :: samples_t
      integer, allocatable :: interval(:)
      real(wp), allocatable :: t(:), fraction(:), x(:, :)
      real(wp), allocatable :: dx(:, :, :)  !! (differential states, derivatives, marks)
      logical, allocatable :: moves(:)  !! Whether the mark keeps its fraction, not its time, when lengths change.
      real(wp), allocatable :: grid(:)  !! (0:intervals) Where the intervals meet.
      real(wp) :: margin = 0            !! The `rounding_margin` at the end, where it is widest.
   end type samples_t

   !> The partial derivatives of G. They arrive zeroed.
   type, public :: partials_t
      real(wp), allocatable :: direct(:, :)  !! (unknowns in the plan's order, 0:n_constraints), the states held fixed.
      integer :: count = 0
      integer, allocatable :: row(:), mark(:)
      real(wp), allocatable :: by_state(:, :)
   contains
      procedure :: add_state
   end type partials_t

   !> Derivatives of a function of an instant have the columns: states, u, p, the interval's start, its length, t.
   !> They arrive zeroed. The column for t is read only in `event_jacobian`.
   type, abstract, public :: dynamic_problem_t
      integer :: n_states = 0
      integer :: n_algebraic = 0  !! Values that follow the states in x and that `settle` computes from them.
      integer :: n_constraints = 0
      real(wp) :: t0 = 0
      real(wp), allocatable :: lower(:), upper(:)  !! (n_constraints) Equal for an equality; may be infinite.
      integer, allocatable :: row_kind(:)          !! (0:n_constraints)
      integer, allocatable :: integrand_row(:)     !! The functional that each integrand adds to.
      type(mark_t), allocatable :: marks(:)        !! In any order.
      ! The rest may be left as it is.
      real(wp), allocatable :: breakpoints(:)      !! Ascending times at which the integration restarts.
      integer, allocatable :: event_direction(:)   !! One for each event: -1, 0 or 1.
      logical :: discrete = .false.                !! `rates` gives the next state and the terms of the sums.
      logical :: costly = .false.                  !! Whether a few evaluations may outlast the user's patience.
      logical :: rough = .false.                   !! Whether `hidden_rates` can find anything.
      logical :: opaque = .false.                  !! Whether some of the rates cannot be bounded.
      logical :: rough_conditions = .false., opaque_conditions = .false.  !! The same for the events.
      logical, allocatable :: lifted(:)            !! Later intervals that `initial_state` starts too.
   contains
      procedure(initial_state_interface), deferred :: initial_state
      procedure(initial_jacobian_interface), deferred :: initial_jacobian
      procedure(rates_interface), deferred :: rates
      procedure(rate_jacobian_interface), deferred :: rate_jacobian
      procedure :: point_values, point_partials, settle, conditions, jump, event_jacobian, iterated, starts_afresh
      procedure :: push_initial, push_rates, note_sizes, hidden_rates, pass_time
      procedure :: hidden_conditions => hidden_rates
   end type dynamic_problem_t

   abstract interface
      recursive subroutine initial_state_interface(self, stage, x, status)
         import :: dynamic_problem_t, stage_t, wp
         implicit none (type, external)
         class(dynamic_problem_t), intent(inout) :: self
         type(stage_t), intent(in) :: stage
         real(wp), intent(inout) :: x(:)
         integer, intent(out) :: status
      end subroutine initial_state_interface

      recursive subroutine initial_jacobian_interface(self, stage, matrix, status)
         import :: dynamic_problem_t, stage_t, wp
         implicit none (type, external)
         class(dynamic_problem_t), intent(inout) :: self
         type(stage_t), intent(in) :: stage
         real(wp), intent(inout) :: matrix(:, :)  !! (n_states, columns); only those for u and p are read.
         integer, intent(out) :: status
      end subroutine initial_jacobian_interface

      recursive subroutine rates_interface(self, stage, t, x, rates, status)
         import :: dynamic_problem_t, stage_t, wp
         implicit none (type, external)
         class(dynamic_problem_t), intent(inout) :: self
         type(stage_t), intent(in) :: stage
         real(wp), intent(in) :: t, x(:)
         real(wp), intent(out) :: rates(:)  !! f, then the integrands.
         integer, intent(out) :: status
      end subroutine rates_interface

      recursive subroutine rate_jacobian_interface(self, stage, t, x, states_only, matrix, status)
         import :: dynamic_problem_t, stage_t, wp
         implicit none (type, external)
         class(dynamic_problem_t), intent(inout) :: self
         type(stage_t), intent(in) :: stage
         real(wp), intent(in) :: t, x(:)
         logical, intent(in) :: states_only       !! Only the columns for the states will be read.
         real(wp), intent(inout) :: matrix(:, :)  !! (n_states + integrands, columns)
         integer, intent(out) :: status
      end subroutine rate_jacobian_interface
   end interface
contains
   !> Times near t that are closer than this differ only by rounding. It allows for a grid that is summed from t0 and
   !> for the few operations by which a model compares t with a time.
   elemental real(wp) function rounding_margin(t0, t)
      real(wp), intent(in) :: t0, t

      rounding_margin = 64*epsilon(t)*(abs(t0) + abs(t - t0))
   end function rounding_margin

   !> How many columns of derivatives the states carry.
   pure integer function derivatives(self)
      class(plan_t), intent(in) :: self

      derivatives = 0
      if (allocated(self%seeds)) derivatives = size(self%seeds, 2)
   end function derivatives

   pure subroutine enter(self, interval, start, stage)
      class(plan_t), intent(in) :: self
      integer, intent(in) :: interval
      real(wp), intent(in) :: start
      type(stage_t), intent(inout) :: stage

      stage%index = interval
      stage%start = start
      stage%length = self%lengths(interval)
      stage%u = self%u(:, interval)
      stage%p = self%p
      stage%unknowns = self%unknowns
      if (allocated(self%seeds)) stage%seeds = self%seeds
   end subroutine enter

   pure function flat(self) result(unknowns)
      class(plan_t), intent(in) :: self
      real(wp) :: unknowns(size(self%lengths) + size(self%u) + size(self%p))

      unknowns = [self%lengths, reshape(self%u, [size(self%u)]), self%p]
   end function flat

   pure subroutine set_flat(self, unknowns)
      class(plan_t), intent(inout) :: self
      real(wp), intent(in) :: unknowns(:)

      self%lengths(:) = unknowns(:size(self%lengths))
      self%u(:, :) = reshape(unknowns(self%u_offset(1) + 1:self%p_offset()), shape(self%u))
      self%p(:) = unknowns(self%p_offset() + 1:)
   end subroutine set_flat

   !> u(i, interval) is unknown number `u_offset(interval) + i`.
   pure integer function u_offset(self, interval)
      class(plan_t), intent(in) :: self
      integer, intent(in) :: interval

      u_offset = size(self%lengths) + (interval - 1)*size(self%u, 1)
   end function u_offset

   pure integer function p_offset(self)
      class(plan_t), intent(in) :: self

      p_offset = size(self%lengths) + size(self%u)
   end function p_offset

   !> How many columns the derivatives of a function of an instant have.
   pure integer function columns(self, n_states)
      class(plan_t), intent(in) :: self
      integer, intent(in) :: n_states

      columns = n_states + size(self%u, 1) + size(self%p) + 3
   end function columns

   !> Record the derivative of G_row by the states at a mark.
   pure subroutine add_state(self, row, mark, by_state)
      class(partials_t), intent(inout) :: self
      integer, intent(in) :: row, mark
      real(wp), intent(in) :: by_state(:)

      if (all(by_state == 0)) return
      if (.not. allocated(self%row)) allocate (self%row(16), self%mark(16), self%by_state(size(by_state), 16))
      if (self%count == size(self%row)) then
         self%row = [self%row, self%row]
         self%mark = [self%mark, self%mark]
         self%by_state = reshape(self%by_state, [size(by_state), 2*self%count], pad=[0.0_wp])
      end if
      self%count = self%count + 1
      self%row(self%count) = row
      self%mark(self%count) = mark
      self%by_state(:, self%count) = by_state
   end subroutine add_state

   pure logical function starts_afresh(self, interval)
      class(dynamic_problem_t), intent(in) :: self
      integer, intent(in) :: interval

      starts_afresh = interval == 1
      if (allocated(self%lifted)) starts_afresh = starts_afresh .or. self%lifted(interval)
   end function starts_afresh

   !> G, from the states at the marks.
   recursive subroutine point_values(self, plan, samples, values, status)
      class(dynamic_problem_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      real(wp), intent(out) :: values(0:)
      integer, intent(out) :: status

      associate (unused => [self%t0, plan%p, samples%margin])
      end associate
      values = 0
      status = status_ok
   end subroutine point_values

   recursive subroutine point_partials(self, plan, samples, partials, status)
      class(dynamic_problem_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      type(partials_t), intent(inout) :: partials
      integer, intent(out) :: status

      associate (unused => [self%t0, plan%p, samples%margin, real(partials%count, wp)])
      end associate
      status = status_ok
   end subroutine point_partials

   !> Make the algebraic values consistent, starting from those in x. Derivatives must allow for their change.
   recursive subroutine settle(self, stage, t, x, status)
      class(dynamic_problem_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: t
      real(wp), intent(inout) :: x(:)
      integer, intent(out) :: status

      associate (unused => [self%t0, stage%start, t, x])
      end associate
      status = status_ok
   end subroutine settle

   !> The functions whose zeros are the events.
   recursive subroutine conditions(self, stage, t, x, values, status)
      class(dynamic_problem_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: t, x(:)
      real(wp), intent(out) :: values(:)
      integer, intent(out) :: status

      associate (unused => [self%t0, stage%start, t, x])
      end associate
      values = 1
      status = status_ok
   end subroutine conditions

   recursive subroutine jump(self, event, stage, t, x, status)
      class(dynamic_problem_t), intent(inout) :: self
      integer, intent(in) :: event
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: t
      real(wp), intent(inout) :: x(:)
      integer, intent(out) :: status

      associate (unused => [self%t0, real(event, wp), stage%start, t, x])
      end associate
      status = status_ok
   end subroutine jump

   recursive subroutine event_jacobian(self, event, stage, t, x, matrix, status)
      class(dynamic_problem_t), intent(inout) :: self
      integer, intent(in) :: event
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: t, x(:)
      real(wp), intent(inout) :: matrix(:, :)  !! (n_states + 1, columns): the jump, then the condition.
      integer, intent(out) :: status

      associate (unused => [self%t0, real(event, wp), stage%start, t, x, matrix(:, 1)])
      end associate
      status = status_ok
   end subroutine event_jacobian

   !> The derivatives of what `initial_state` gives, in the columns of the stage's seeds.
   recursive subroutine push_initial(self, stage, dx, status)
      class(dynamic_problem_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(out) :: dx(:, :)
      integer, intent(out) :: status

      dx = self%t0 + stage%start
      status = status_bad_argument
   end subroutine push_initial

   !> The jets of f and of the integrands, from the states x and the derivatives dx of the differential ones.
   recursive subroutine push_rates(self, stage, t, x, dx, f, integrands, status)
      class(dynamic_problem_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: t, x(:), dx(self%n_states, size(stage%seeds, 2))
      real(wp), intent(out) :: f(self%n_states, 1 + size(dx, 2)), integrands(size(self%integrand_row), size(f, 2))
      integer, intent(out) :: status

      f = t + sum(x) + sum(dx)
      integrands = 0
      status = status_bad_argument
   end subroutine push_rates

   !> Hear how large the differential states have been so far, and x now.
   subroutine note_sizes(self, peak, x)
      class(dynamic_problem_t), intent(inout) :: self
      real(wp), intent(in) :: peak(:), x(:)

      associate (unused => self%n_states + size(peak) + size(x))
      end associate
   end subroutine note_sizes

   !> For each of the rates, a bound on what may hide between even samples of a stretch of the trajectory.
   subroutine hidden_rates(self, stage, times, x, hidden)
      class(dynamic_problem_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: times(:), x(:, :)
      real(wp), intent(out) :: hidden(:)

      associate (unused => self%n_states + stage%index + size(times) + size(x))
      end associate
      hidden = 0
   end subroutine hidden_rates

   !> Called where each leg starts. It may put other states in the place of x.
   subroutine pass_time(self, t, x)
      class(dynamic_problem_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), intent(inout) :: x(:)

      associate (unused => self%t0 + t + size(x))
      end associate
   end subroutine pass_time

   !> Called after each iteration of the optimiser. Any status but `status_ok` ends the solve.
   recursive subroutine iterated(self, iteration, plan, values, status)
      class(dynamic_problem_t), intent(inout) :: self
      integer, intent(in) :: iteration
      type(plan_t), intent(in) :: plan
      real(wp), intent(in) :: values(0:)
      integer, intent(out) :: status

      associate (unused => [self%t0, real(iteration, wp), plan%p, values])
      end associate
      status = status_ok
   end subroutine iterated
end module dynowrap_dynamic_problem
