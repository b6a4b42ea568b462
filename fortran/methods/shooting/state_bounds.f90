!> The bounds of the states. Each lies dormant until an iterate or a trial point comes up against it, so one that is
!> never approached adds nothing to the Newton system and does not bend the path of the iterates.
module dynowrap_state_bounds
   use dynowrap_kinds, only: wp, infinity
   implicit none (type, external)
   private

   integer, parameter, public :: below = 1, above = 2
   !> A limit that is not zero is loosened as if its state were at most so many times as large, to keep its digits.
   real(wp), parameter :: limits_in_a_size = 100
   real(wp), parameter :: sign_noise = 1.0e-4_wp  !! Of a state's size: the error of the first mesh.

   type, public :: state_bounds_t
      real(wp), allocatable :: stated(:, :)  !! (side, state) Infinite for none.
      !> What the nodes keep. The dynamics may hold a state on its bound, and the barrier needs some room even there.
      real(wp), allocatable :: loosened(:, :)
      logical, allocatable :: awake(:, :)
      logical, allocatable :: presumed(:)    !! By state: it is taken to stay positive, as an amount does.
      integer, allocatable :: states(:)      !! Those that have any.
   contains
      procedure :: set, reset, loosen, presume_signs, doubt_signs, fence, open_fence, wake_at, wake, clip
   end type state_bounds_t
contains
   pure subroutine set(self, stated)
      class(state_bounds_t), intent(inout) :: self
      real(wp), intent(in) :: stated(:, :)
      integer :: i

      self%stated = stated
      self%states = pack([(i, i=1, size(stated, 2))], any(abs(stated) < infinity, 1))
      call self%reset()
   end subroutine set

   pure subroutine reset(self)
      class(state_bounds_t), intent(inout) :: self

      self%loosened = self%stated
      self%awake = self%stated /= self%stated
      self%presumed = self%awake(1, :)
   end subroutine reset

   pure subroutine loosen(self, share, sizes)
      class(state_bounds_t), intent(inout) :: self
      real(wp), intent(in) :: share, sizes(:)
      integer :: k

      do k = 1, size(self%states)
         associate (limits => self%stated(:, self%states(k)), size => sizes(self%states(k)))
            self%loosened(:, self%states(k)) = limits + [-share, share] &
                                               *merge(size, min(size, limits_in_a_size*abs(limits)), limits == 0)
         end associate
      end do
   end subroutine loosen

   !> For each side: whether state i passes it in any column of w.
   pure function passes(self, i, w)
      type(state_bounds_t), intent(in) :: self
      integer, intent(in) :: i
      real(wp), intent(in) :: w(:, :)
      logical :: passes(2)

      passes = [any(w(i, :) < self%loosened(below, i)), any(w(i, :) > self%loosened(above, i))]
   end function passes

   !> Presume that the states which have one sign in all columns of w keep it, unless they have a bound on that side.
   pure subroutine presume_signs(self, w, sizes)
      class(state_bounds_t), intent(inout) :: self
      real(wp), intent(in) :: w(:, :), sizes(:)
      integer :: i

      do i = 1, size(sizes)
         self%presumed(i) = self%stated(below, i) < 0 .and. .not. any(w(i, :) < -sign_noise*sizes(i)) &
                            .and. any(w(i, :) > 0)
      end do
   end subroutine presume_signs

   !> From the ends of steps that are accurate.
   pure subroutine doubt_signs(self, ends)
      class(state_bounds_t), intent(inout) :: self
      real(wp), intent(in) :: ends(:, :)

      self%presumed = self%presumed .and. .not. any(ends(:size(self%presumed), :) < 0, 2)
   end subroutine doubt_signs

   !> The limit that no barrier guards: a dormant bound, or zero for a presumed sign. Infinite for none.
   pure real(wp) function fence(self, side, i)
      class(state_bounds_t), intent(in) :: self
      integer, intent(in) :: side, i

      fence = merge(sign(infinity, self%stated(side, i) - self%stated(3 - side, i)), self%stated(side, i), &
                    self%awake(side, i))
      if (side == below .and. self%presumed(i)) fence = 0
   end function fence

   !> The dynamics do not keep the state on this side of its fence, so a barrier must, or else it was presumed wrongly.
   pure subroutine open_fence(self, side, i, woke)
      class(state_bounds_t), intent(inout) :: self
      integer, intent(in) :: side, i
      logical, intent(inout) :: woke

      if (side == below .and. self%presumed(i)) then
         self%presumed(i) = .false.
      else
         self%awake(side, i) = .true.
         woke = .true.
      end if
   end subroutine open_fence

   !> Wake the bounds that any column of w passes.
   pure subroutine wake_at(self, w, woke)
      class(state_bounds_t), intent(inout) :: self
      real(wp), intent(in) :: w(:, :)
      logical, intent(out) :: woke
      logical :: passed(2)
      integer :: k

      woke = .false.
      do k = 1, size(self%states)
         associate (i => self%states(k))
            passed = passes(self, i, w)
            woke = woke .or. any(passed .and. .not. self%awake(:, i))
            self%awake(:, i) = self%awake(:, i) .or. passed
         end associate
      end do
   end subroutine wake_at

   !> Wake the bounds that are `chosen`, where there are any.
   pure subroutine wake(self, chosen)
      class(state_bounds_t), intent(inout) :: self
      logical, intent(in) :: chosen(:, :)

      self%awake = self%awake .or. (chosen .and. abs(self%stated) < infinity)
   end subroutine wake

   !> Move states onto the bounds that they pass, and wake those.
   pure subroutine clip(self, x)
      class(state_bounds_t), intent(inout) :: self
      real(wp), intent(inout) :: x(:)
      integer :: k

      do k = 1, size(self%states)
         associate (i => self%states(k))
            self%awake(:, i) = self%awake(:, i) .or. [x(i) < self%stated(below, i), x(i) > self%stated(above, i)]
            x(i) = min(max(x(i), self%stated(below, i)), self%stated(above, i))
         end associate
      end do
   end subroutine clip
end module dynowrap_state_bounds
