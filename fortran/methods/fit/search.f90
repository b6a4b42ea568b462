!> What the descents of one fit share: the count of iterations, the goal, and the best point so far.
module dynowrap_fit_search
   use dynowrap_fit_objective, only: linearisation_t, objective_t
   use dynowrap_fit_response, only: recipe_t
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_marquardt, only: marquardt_t, minimise
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_bad_argument, status_max_iterations, status_stalled, must_unwind
   implicit none (type, external)
   private

   !> How a start was found. `dynowrap._fit.search.ROUTES` has their names.
   integer, parameter, public :: route_single_shooting = 0, route_multiple_shooting = 1, route_growing_horizon = 2, &
                                 route_rescaled_guess = 3

   integer, parameter, public :: usual_iterations = 80  !! A descent that needs more is better given a new start.
   real(wp), parameter, public :: same_cost = 1e-6_wp   !! Costs within this share belong to one minimum.
   real(wp), parameter, public :: start_tolerance = 1e-4_wp  !! Of a descent whose end is only a start.
   real(wp), parameter :: finest_rough_tolerance = 1e-10_wp  !! A rough integration resolves no smaller gain.
   real(wp), parameter :: error_growth = 10  !! The error of a whole integration, in tolerances of one step.

   type, public :: point_t
      real(wp), allocatable :: x(:)
      real(wp) :: cost = infinity
      integer :: status = status_stalled, route = route_single_shooting
   end type point_t

   type, public :: search_t
      type(objective_t) :: objective
      class(monitor_t), pointer :: monitor => null()
      type(recipe_t) :: asked  !! The user's; the objective's own tightens as the search goes on.
      real(wp) :: tolerance = 0, slack = same_cost  !! As for `marquardt_t`.
      integer :: iterations = 0
      integer :: max_iterations = huge(1)  !! Of all descents together. A limit also replaces that of a `resume`.
      real(wp), allocatable :: guess(:)
      type(point_t) :: best
      type(linearisation_t) :: local  !! At the best point, after `examine`.
      !> A limit, a stop or an exception. From then on every step fails at once, so that strategies need not ask.
      integer :: interruption = status_ok
      logical, private :: examined = .false.
   contains
      procedure :: descend, offer, resume, linearise, examine, noise, heed
   end type search_t
contains
   !> The norm of the errors that the integration leaves in the residuals.
   pure real(wp) function noise(self)
      class(search_t), intent(in) :: self

      noise = error_growth*self%asked%rtol*self%objective%signal
   end function noise

   pure subroutine heed(self, status)
      class(search_t), intent(inout) :: self
      integer, intent(in) :: status

      if (must_unwind(status) .and. status /= status_bad_argument) self%interruption = status
   end subroutine heed

   !> Move the point downhill, for at most so many iterations.
   recursive subroutine descend(self, point, most, roughly, other)
      class(search_t), target, intent(inout) :: self
      type(point_t), intent(inout) :: point
      integer, intent(in) :: most
      real(wp), intent(in), optional :: roughly  !! The tolerance of a cheap descent, on a rough integration.
      type(objective_t), target, intent(inout), optional :: other  !! In place of the fit's own objective.
      type(objective_t), pointer :: objective
      type(marquardt_t) :: descent
      type(recipe_t) :: own

      point%cost = infinity
      point%status = self%interruption
      if (self%interruption /= status_ok) return
      objective => self%objective
      if (present(other)) objective => other
      own = objective%recipe
      descent = marquardt_t(objective%unknowns%lower, objective%unknowns%upper, objective%unknowns%logarithmic, &
                            limited=size(self%guess), tolerance=self%tolerance, slack=self%slack, noise=self%noise(), &
                            iterations=self%iterations, &
                            max_iterations=self%iterations + min(most, self%max_iterations - self%iterations))
      if (present(roughly)) then
         objective%recipe = own%rough()
         descent%tolerance = roughly
         descent%slack = 1
         descent%noise = descent%noise*objective%recipe%rtol/self%asked%rtol
      end if
      call objective%forget()
      call minimise(objective, descent, point%x, self%monitor, point%status)
      objective%recipe = own
      point%cost = descent%cost
      self%iterations = descent%iterations
      call self%heed(point%status)
      if (point%status == status_max_iterations .and. self%iterations == self%max_iterations) then
         self%interruption = status_max_iterations
      end if
   end subroutine descend

   !> Descend from a start, roughly and then in earnest, and keep the end if it is the best.
   recursive subroutine offer(self, point, kept)
      class(search_t), intent(inout) :: self
      type(point_t), intent(inout) :: point
      logical, intent(out) :: kept
      real(wp) :: margin

      kept = .false.
      if (self%interruption /= status_ok) return
      call self%descend(point, usual_iterations, roughly=max(self%tolerance, finest_rough_tolerance))
      if (self%interruption == status_ok) call self%descend(point, usual_iterations)
      ! Of two equal costs the first stays, unless only the second is a confirmed minimum.
      margin = same_cost*self%best%cost + self%noise()**2
      if (self%best%status == status_ok .or. point%status /= status_ok) margin = -margin
      kept = self%best%cost == infinity .or. point%cost < self%best%cost + margin
      if (kept) self%best = point
      if (kept) self%examined = .false.
   end subroutine offer

   !> Go on from the best point, as after a change of the recipe.
   recursive subroutine resume(self, most)
      class(search_t), intent(inout) :: self
      integer, intent(in) :: most
      type(point_t) :: point

      point = self%best
      call self%descend(point, merge(most, self%max_iterations, self%max_iterations == huge(1)))
      self%best = point
      self%examined = .false.
   end subroutine resume

   recursive function linearise(self, x, recipe, differentiate) result(local)
      class(search_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      type(recipe_t), value :: recipe
      logical, intent(in) :: differentiate
      type(linearisation_t) :: local

      local%status = self%interruption
      if (self%interruption /= status_ok) return
      call self%objective%linearise(x, recipe, differentiate, self%monitor, local)
      call self%heed(local%status)
   end function linearise

   recursive subroutine examine(self)
      class(search_t), intent(inout) :: self

      if (.not. self%examined) self%local = self%linearise(self%best%x, self%objective%recipe, differentiate=.true.)
      self%examined = .true.
   end subroutine examine
end module dynowrap_fit_search
