!> A problem as its user stated it, where a solve begins, and what a solve finds. Every method works from these.
module dynowrap_description
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_model, only: model_t
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private

   integer, parameter, public :: constraint_final = 0, constraint_at = 1, constraint_path = 2, &
                                 constraint_integral = 3, constraint_periodic = 4
   !> What the judge found wrong with an answer that its engine took for converged.
   integer, parameter, public :: no_objection = 0, objects_to_integration = 1, objects_to_states = 2, &
                                 objects_to_row = 3, objects_to_limit = 4, objects_to_cost = 5
   integer, parameter, public :: dynamics = 1  !! Its number among the functions.

   !> A function of (t, x, u, p) or, for the initial state, of p alone.
   type, public :: function_t
      class(model_t), pointer :: model => null()
   end type function_t

   !> Numbers with bounds. A fixed entry has lower == guess == upper.
   type, public :: unknowns_t
      real(wp), allocatable :: guess(:), lower(:), upper(:)
      logical, allocatable :: logarithmic(:)
   end type unknowns_t

   !> A polynomial on each interval, given by its values at the `nodes` of its coefficients `first` to `last`.
   type, public :: control_t
      integer :: first = 1, last = 1
      logical :: continuous = .false.  !! Then each interval's first value repeats the last of the one before.
      real(wp) :: lower = 0, upper = 0, rate_lower = 0, rate_upper = 0
   end type control_t

   !> lower <= values <= upper, row by row.
   type, public :: constraint_t
      integer :: kind = constraint_final
      integer :: function = 0            !! 0 if periodic: the values are then x(tf) - x(t0) of `states`.
      integer :: rows_before = 0         !! Of all earlier constraints.
      real(wp) :: time = 0               !! For `constraint_at`.
      real(wp), allocatable :: lower(:), upper(:)
      integer, allocatable :: states(:)  !! Also those that a path's rows are, if all are bare states.
   end type constraint_t

   type, public :: event_t
      integer :: condition = 0, jump = 0  !! Numbers of functions; with no jump the state is continuous.
      integer :: direction = 0
   end type event_t

   !> The control intervals. The bounds on each length and those on the final time both hold.
   type, public :: grid_t
      real(wp) :: t0 = 0, tf = 0, tf_lower = 0, tf_upper = 0
      logical :: equal = .true.  !! The lengths stay equal, so the only unknown can be tf.
      logical :: free = .false.  !! Whether any grid point can move.
      type(unknowns_t) :: lengths
   end type grid_t

   type, public :: description_t
      integer :: n_states = 0, n_algebraic = 0, n_p = 0  !! x is the differential states, then the algebraic ones.
      logical :: discrete = .false.                      !! The dynamics give the next state, and integrals are sums.
      real(wp) :: cost_sign = 1                          !! -1 to maximise.
      type(function_t), allocatable :: functions(:)
      integer :: running_cost = 0, final_cost = 0, initial = 0  !! Numbers of functions; 0 for none.
      type(control_t), allocatable :: controls(:)
      real(wp), allocatable :: nodes(:)                  !! For each coefficient, a fraction of the interval.
      type(constraint_t), allocatable :: constraints(:)
      integer :: n_rows = 0                              !! Of all constraints.
      type(event_t), allocatable :: events(:)
      type(grid_t) :: grid
      real(wp), allocatable :: breakpoints(:)            !! Rising times at which a function is not smooth.
   contains
      procedure :: is_exact
   end type description_t

   type, public :: start_t
      type(unknowns_t) :: x0, p                     !! The algebraic entries of x0 are fixed, yet only guesses.
      real(wp), allocatable :: lengths(:), grid(:)  !! (intervals), and the (intervals + 1) times that they give.
      real(wp), allocatable :: coefficients(:, :)   !! (size(nodes), intervals)
      real(wp), allocatable :: states(:, :)         !! An earlier solution on `grid`; no columns if there is none.
      real(wp), allocatable :: course(:, :)         !! Likewise the user's guess of the states.
   end type start_t

   !> The best point of a solve.
   type, public :: outcome_t
      integer :: status = status_ok, iterations = 0
      integer :: detail = 0                          !! Which of the method's own remarks applies; 0 for none.
      real(wp) :: cost = not_a_number                !! As minimised.
      real(wp) :: violation = not_a_number
      real(wp), allocatable :: grid(:), coefficients(:, :), p(:)
      real(wp), allocatable :: states(:, :)          !! On the grid; NaN where an integration did not reach.
      ! The rest may be left out.
      real(wp), allocatable :: knots(:, :)           !! Columns (t, x, slope) for cubic Hermite interpolation.
      logical, allocatable :: conflict(:)            !! (n_rows) When infeasible.
      real(wp), allocatable :: not_finite_at(:)      !! The (t, x, u, p) at which a function gave NaN or infinity.
      integer :: objection = no_objection
      real(wp) :: objection_time = 0
      real(wp) :: failed_at = not_a_number           !! The time at which an integration gave up.
   end type outcome_t
contains
   !> Whether every function has derivatives that are free of truncation error.
   pure logical function is_exact(self)
      class(description_t), intent(in) :: self
      integer :: k

      is_exact = all([(self%functions(k)%model%exact, k=1, size(self%functions))])
   end function is_exact
end module dynowrap_description
