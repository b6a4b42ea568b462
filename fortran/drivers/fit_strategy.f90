!> From a guess to a checked minimum of a fit: single shooting, then other routes if the fit looks wrong.
module dynowrap_fit_strategy
   use dynowrap_fit_diagnosis, only: looks_wrong, poor_share, unexplained_share
   use dynowrap_fit_objective, only: linearisation_t
   use dynowrap_fit_response, only: recipe_t
   use dynowrap_fit_search, only: point_t, search_t, route_growing_horizon, route_multiple_shooting, &
                                  route_rescaled_guess, route_single_shooting, same_cost, usual_iterations
   use dynowrap_fit_segments, only: chain_t
   use dynowrap_fit_starts, only: grow_horizon, rescale_guess
   use dynowrap_fit_verdict, only: judge_predictions, verdict_t
   use dynowrap_grace, only: grace_monitor_t
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_status, only: status_ok, status_aborted, status_integration_failed, status_max_iterations, &
                              status_stalled
   implicit none (type, external)
   private

   !> `dynowrap._fit.search.METHODS` has their names.
   integer, parameter :: method_auto = 0, method_single_shooting = 1, method_multiple_shooting = 2

   integer, parameter :: iterations_for_the_best = 1500  !! When no route has ended, a long valley is likely.
   !> At a kink the slope promises a gain that no step delivers. Half a standard error is then near enough, which is
   !> this share of the cost for each degree of freedom; few of those tell the noise badly, so at least ten count.
   real(wp), parameter :: kink_slack = 0.25_wp
   integer, parameter :: fewest_freedoms = 10
   real(wp), parameter :: faint_effect = 1e-4_wp     !! Of the data's size, when an unknown changes by its own.
   !> Differences need a tight integration, and then agree with right sensitivities to far better than this share.
   real(wp), parameter :: difference_rtol = 1e-10_wp, disagreement = 1e-2_wp
   real(wp), parameter :: deep_floor = 1e-24_wp  !! For data that weigh a state after its decay, as a logarithm does.
   !> Segments replace a fit that failed if they cost about as little, and one that converged only if far less.
   real(wp), parameter :: to_beat_a_failure = 1.01_wp, to_beat_a_minimum = 0.5_wp

   !> `run` leaves the answer in `best` and `local`.
   type, extends(search_t), public :: fit_strategy_t
      type(verdict_t) :: objection  !! A result: where the replay differs even at the tightest tolerance, if it does.
      type(chain_t), private :: chain
      integer, private :: method = method_auto
      logical, private :: content = .false., smooth = .true., satisfied = .false.
   contains
      procedure :: run
   end type fit_strategy_t
contains
   recursive subroutine run(self, method, content, smooth)
      class(fit_strategy_t), intent(inout) :: self
      integer, intent(in) :: method
      logical, intent(in) :: content  !! Any minimum will do, however poor.
      logical, intent(in) :: smooth   !! Whether the functions are known to have no steps.
      type(grace_monitor_t) :: grace

      self%method = method
      self%content = content
      self%smooth = smooth
      if (.not. smooth .or. size(self%objective%simulator%description%events) > 0) then
         self%slack = kink_slack/max(self%objective%measurements() - size(self%guess), fewest_freedoms)
      end if
      self%slack = max(self%slack, self%tolerance)
      call explore(self)
      ! Routes that were taken blind to a pulse or a small motion say nothing of where the minimum is.
      if (self%objective%recipe%audited .and. self%objection%experiment == 0) then
         call assess(self)
         if (.not. self%satisfied) call explore(self)
      end if
      if (self%method /= method_single_shooting .and. .not. self%content) call stay_in_segments(self)
      if (self%interruption == status_ok) return
      self%best%status = self%interruption
      grace%host => self%monitor
      if (self%interruption == status_aborted) return
      call self%objective%linearise(self%best%x, self%objective%recipe, .false., grace, self%local)
   end subroutine run

   recursive subroutine explore(self)
      type(fit_strategy_t), intent(inout) :: self

      if (self%method /= method_multiple_shooting) call take(self, route_single_shooting)
      if (self%method /= method_single_shooting) call fall_back(self)
      if (self%best%status == status_max_iterations) call self%resume(iterations_for_the_best)
      call verify(self)
   end subroutine explore

   !> Descend from the start that a route finds. `again` tells that it led to the minimum that was known.
   recursive subroutine take(self, route, again)
      type(fit_strategy_t), intent(inout) :: self
      integer, intent(in) :: route
      logical, intent(out), optional :: again
      type(point_t) :: point
      logical :: kept

      select case (route)
      case (route_multiple_shooting)
         call self%chain%join_loosely(self%search_t)
         if (self%chain%point%cost < infinity) point%x = self%chain%point%x(:size(self%guess))
      case (route_growing_horizon)
         call grow_horizon(self%search_t, point%x)
      case (route_rescaled_guess)
         call rescale_guess(self%search_t, point%x)
      case default
         point%x = self%guess
      end select
      point%route = route
      kept = .false.
      if (allocated(point%x)) call self%offer(point, kept)
      if (kept) call check_derivatives(self)
      if (.not. present(again)) return
      again = .not. kept .and. self%best%status == status_ok .and. point%cost <= (1 + same_cost)*self%best%cost
   end subroutine take

   !> Sensitivities miss a switch that moves with the unknowns and has no event; differences do not.
   recursive subroutine check_derivatives(self)
      type(fit_strategy_t), intent(inout) :: self
      type(linearisation_t) :: differenced
      type(recipe_t) :: recipe

      recipe = self%objective%recipe
      if (self%smooth .or. recipe%by_differences .or. self%best%cost == infinity) return
      recipe%by_differences = .true.
      recipe%rtol = min(recipe%rtol, difference_rtol)
      call self%examine()
      differenced = self%linearise(self%best%x, recipe, differentiate=.true.)
      if (self%local%status /= status_ok .or. differenced%status /= status_ok) return
      associate (sizes => merge(self%objective%unknowns%typical, 1.0_wp, self%best%x /= 0))
         if (all(norm2(self%local%jacobian - differenced%jacobian, 1) &
                 <= disagreement*norm2(differenced%jacobian, 1) + faint_effect*self%objective%signal/sizes)) return
      end associate
      self%objective%recipe = recipe
      call self%resume(usual_iterations)
   end subroutine check_derivatives

   recursive subroutine fall_back(self)
      type(fit_strategy_t), intent(inout) :: self
      integer :: routes(3), k
      logical :: again

      call assess(self)
      if (self%satisfied) return
      routes = [route_multiple_shooting, route_growing_horizon, route_rescaled_guess]
      ! Noise can put a node on the wrong side of an event.
      if (size(self%objective%simulator%description%events) > 0 .and. self%method == method_auto) then
         routes(:2) = routes(2:1:-1)
      end if
      if (is_on_a_plateau(self)) routes = cshift(routes, -1)
      do k = 1, size(routes)
         call take(self, routes(k), again)
         call assess(self)
         if (self%satisfied .or. self%interruption /= status_ok) return
         ! When two routes lead to one fair minimum, the model is at fault and not the search.
         if (again) again = unexplained_share(self%objective, self%local) < poor_share
         if (again) return
      end do
      if (self%best%cost == infinity .and. self%method /= method_auto) call take(self, route_single_shooting)
   end subroutine fall_back

   recursive subroutine assess(self)
      type(fit_strategy_t), intent(inout) :: self

      self%satisfied = self%best%status == status_ok
      if (.not. self%satisfied .or. self%content) return
      call self%examine()
      self%satisfied = .not. looks_wrong(self%objective, self%local)
   end subroutine assess

   !> Whether no parameter has a say, as when the model is far faster than the data.
   recursive logical function is_on_a_plateau(self) result(flat)
      type(fit_strategy_t), intent(inout) :: self

      flat = self%best%cost < infinity
      if (flat) call self%examine()
      flat = flat .and. self%local%status == status_ok
      if (.not. flat) return
      flat = all(maxval(abs(self%local%jacobian), 1)*abs(self%best%x) <= faint_effect*self%objective%signal &
                 .or. .not. self%objective%unknowns%is_parameter)
   end function is_on_a_plateau

   !> Have the best point judged. After an objection or a stall, go on from there with what the replay had: the audit,
   !> keen tolerances and a tighter recipe. That tightens twice; then, unless the user set `atol`, it starts again with
   !> a deep floor.
   recursive subroutine verify(self)
      type(fit_strategy_t), intent(inout) :: self
      type(recipe_t) :: recipes(5)
      type(verdict_t) :: verdict
      integer :: k

      recipes = self%objective%recipe
      recipes(4)%floor = deep_floor
      recipes(2) = recipes(1)%tighter()
      recipes(3) = recipes(2)%tighter()
      recipes(5) = recipes(4)%tighter()
      do k = 1, merge(3, 5, recipes(1)%atol > 0)
         self%objective%recipe = recipes(k)
         if (k > 1) call self%resume(usual_iterations)
         if (k > 1) call check_derivatives(self)
         recipes%by_differences = self%objective%recipe%by_differences
         call self%examine()
         if (self%best%status == status_ok) self%best%status = self%local%status
         if (all(self%best%status /= [status_ok, status_stalled]) .or. self%local%status /= status_ok) return
         call judge_predictions(self%search_t, k > 1, verdict)
         if (verdict%upheld .and. (self%best%status == status_ok .or. k > 1)) return
         if (verdict%upheld) cycle
         recipes%audited = .true.
         recipes%keen = verdict%keen
      end do
      self%best%status = status_integration_failed
      self%objection = verdict
   end subroutine verify

   !> An unstable or chaotic model may meet the data although no single integration can follow it that far.
   recursive subroutine stay_in_segments(self)
      type(fit_strategy_t), intent(inout) :: self
      type(linearisation_t) :: local
      real(wp) :: to_beat
      logical :: joined

      if (self%objective%recipe%by_differences .or. (self%best%status == status_ok .and. self%satisfied)) return
      to_beat = merge(to_beat_a_minimum, to_beat_a_failure, self%best%status == status_ok)*self%best%cost
      call self%chain%join_loosely(self%search_t)
      if (self%chain%point%cost == infinity .or. self%chain%point%cost > to_beat) return
      call self%chain%join(self%search_t, local, joined)
      if (.not. joined .or. local%cost > to_beat) return
      self%objective = self%chain%objective
      self%best = self%chain%point
      self%local = local
      self%objection = verdict_t()
   end subroutine stay_in_segments
end module dynowrap_fit_strategy
